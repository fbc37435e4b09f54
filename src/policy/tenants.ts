import { randomBytes } from 'node:crypto'
import type { Client } from '../chain/client.ts'
import type { Hook, Verdict } from '../chain/hook.ts'
import { deny, type Refusal } from '../chain/refusal.ts'
import type { LoadedConfig } from '../config/loaded.ts'
import { ConfigError, type Place } from '../config/problem.ts'
import { boundedRegExp } from './bounded-regexp.ts'
import type { BuiltIn, Prepared } from './built-in.ts'
import { compileMatcher } from './matcher.ts'
import { expand, type Identity, parseTemplate, type Template, variablesOf } from './template.ts'
import { OVER_LIMIT, startCounting, stopCounting } from './work-limit.ts'

/** Other characters mean something to some broker: RabbitMQ reads `a.b` as `a/b`, and it and NATS read `*` as `+`. */
const NAME = '[A-Za-z0-9_-]{1,64}'
const TENANT_NAME = new RegExp(`^${NAME}$`)
const LIKE_A_TENANTS_ID = new RegExp(`^:*${NAME}:`)
/** Strangers choose the text that `match` runs over, and a regular expression can take far more than linear time. */
const LONGEST_MATCHED = 256
const LONGEST_ID_BYTES = 65_535

/** Behind a prefix, a `$` topic would be an ordinary one, which wildcards match. */
const DOLLAR_TOPIC = deny('a tenant cannot publish to a $ topic')

const TOO_MUCH_WORK = deny('no valid tenant', {
  detail: 'matching the client against tenants.exempt takes too much work',
})

export type Placement =
  | { kind: 'tenant'; tenant: string; prefix: string }
  /** `index` is the entry of `tenants.exempt` that matched. */
  | { kind: 'exempt'; index: number }
  | { kind: 'refused'; refusal: Refusal }

/** Where an identity belongs; undefined where the config has no tenants. Throws a ConfigError. */
export function tenancy({ config, locate }: LoadedConfig): ((identity: Identity) => Placement) | undefined {
  if (!config.tenants) return undefined
  const { from, match, prefix, exempt } = config.tenants
  const derive = tenantSource(from, match, locate(['tenants', 'from']))
  const exemptions = exempt.map((entry, index) =>
    compileMatcher(typeof entry === 'string' ? { username: [entry] } : entry, {
      locate: (key) => locate(['tenants', 'exempt', index, ...key]),
      listeners: config.listeners,
    }),
  )
  return (identity) => {
    const { id, username, attributes, address, listenerName } = identity
    const found = identity.tenant === undefined ? derive(identity) : checked(identity.tenant)
    const candidate = { id, username, attributes, address, listenerName, tenant: found.tenant }
    let index: number
    startCounting()
    try {
      index = exemptions.findIndex((fits) => fits(candidate))
    } catch (error) {
      if (error !== OVER_LIMIT) throw error
      return { kind: 'refused', refusal: TOO_MUCH_WORK }
    } finally {
      stopCounting()
    }
    if (index !== -1) return { kind: 'exempt', index }
    const { tenant, problem } = found
    if (tenant === undefined) return { kind: 'refused', refusal: deny('no valid tenant', { detail: problem }) }
    return { kind: 'tenant', tenant, prefix: prefix.replaceAll('${tenant}', tenant) }
  }
}

interface Found {
  tenant?: string
  problem?: string
}

function checked(tenant: unknown): Found {
  if (typeof tenant === 'string' && TENANT_NAME.test(tenant)) return { tenant }
  const shown = typeof tenant === 'string' ? JSON.stringify(tenant.slice(0, 80)) : `(${typeof tenant})`
  return { problem: `the tenant ${shown} is not 1 to 64 letters, digits, _ and -` }
}

function whyNoText(template: Template, identity: Identity): string | undefined {
  for (const { name, read } of variablesOf(template)) {
    const value = read(identity)
    if (typeof value !== 'object' || value === null) continue
    return `\${${name}} is ${Array.isArray(value) ? 'a list' : 'an object'}, and tenants.from needs a single value`
  }
  return undefined
}

function tenantSource(from: string, match: string | undefined, place: Place | undefined) {
  const template = parseTemplate(from, place)
  if (variablesOf(template).some(({ name }) => name === 'tenant')) {
    throw new ConfigError({ place, message: 'tenants.from defines ${tenant}, and so cannot use it' })
  }
  const pattern = match === undefined ? undefined : boundedRegExp(match)
  return (identity: Identity): Found => {
    const text = expand(template, identity)
    if (text === undefined) return { problem: whyNoText(template, identity) ?? `the client has no value for ${from}` }
    if (!pattern) return checked(text)
    if (text.length > LONGEST_MATCHED) return { problem: `${from} is longer than ${LONGEST_MATCHED} characters` }
    const found = pattern(text)
    if (found === undefined) return { problem: `tenants.match takes too long over ${from}` }
    const group = found?.[1]
    return group === undefined ? { problem: `tenants.match finds no tenant in ${from}` } : checked(group)
  }
}

/** It runs after the user's hooks, and wraps what they put in `client.upstream`, so that none can cross it. */
function enter(client: Client, tenant: string, prefix: string): Verdict {
  const { upstream } = client
  if (client.id === '') {
    // The broker no longer sees an empty id, so its rule is ours to keep [MQTT-3.1.3-8]. MQTT 3.1 has no empty ids.
    const allowed = client.version === 5 || (client.version === 4 && client.cleanStart) || upstream.id
    if (!allowed) return deny('this connection needs a client id', { code: 'bad-client-id' })
    client.id = `auto-${randomBytes(9).toString('hex')}`
  }
  const id = `${tenant}:${upstream.id || client.id}`
  if (Buffer.byteLength(id) > LONGEST_ID_BYTES) return deny('the client id is too long', { code: 'bad-client-id' })
  client.tenant = tenant
  upstream.id = id
  if (prefix !== '') upstream.prefix = prefix + (upstream.prefix ?? '')
}

function stayOutside(client: Client): void {
  client.tenant = undefined
  const id = client.upstream.id ?? client.id
  // Otherwise the tenant `backend` could take over the session of the exempt `backend:1`. No tenant's id starts with `:`.
  if (LIKE_A_TENANTS_ID.test(id)) client.upstream.id = `:${id}`
}

export const tenants: BuiltIn = () => {
  // Only a restart changes the section, so a reload need not compile it again.
  let last: { section: unknown; prepared: Prepared } | undefined
  return (loaded) => {
    const section = loaded.config.tenants
    if (!last || last.section !== section) last = { section, prepared: prepare(loaded) }
    return last.prepared
  }
}

function prepare(loaded: LoadedConfig): Prepared {
  const place = tenancy(loaded)
  if (!place) return {}
  const hook: Hook = {
    authConnect(client) {
      const placement = place(client)
      if (placement.kind === 'refused') return placement.refusal
      return placement.kind === 'exempt' ? stayOutside(client) : enter(client, placement.tenant, placement.prefix)
    },
  }
  if (loaded.config.tenants?.prefix !== '') {
    hook.authPublish = ({ tenant }, { topic }) => (topic[0] === '$' && tenant !== undefined ? DOLLAR_TOPIC : undefined)
  }
  return { hook }
}
