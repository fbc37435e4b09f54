// A hook or an auth service may put anything among a client's attributes. So one is shown only where the policy or the
// watcher names it, and even then not where its name or its value gives it away as a credential.
import type { ClientRecord } from '../../chain/client-record.ts'
import type { Config } from '../../config/schema/index.ts'
import { attributeName } from '../../policy/attribute-path.ts'
import { ATTRIBUTE_PREFIX, type Identity, splitTemplate, variable, variablesOf } from '../../policy/template.ts'
import { namesCredential, tokensIn } from '../../runtime/text/credentials.ts'
import type { AttributeItem, AttributeValue } from '../events/types.ts'

export { namesCredential }

// A shorter one occurs in other text by chance.
const TELLING_LENGTH = 8
// Searching for a long text, or for many, can take the product of their lengths.
const SEARCHED_LENGTH = 64
const MOST_SECRETS = 64
const LONGEST_VALUE = 1024
const MOST_ITEMS = 100

/** Returns a test of whether a text is a token, or holds what this client logged in with. */
export function credentialTest({ password, peer, upstream, id, username }: ClientRecord): (text: string) => boolean {
  const { authorization, cookie } = peer.headers ?? {}
  const cookies = cookie?.split(';').map((pair) => pair.slice(pair.indexOf('=') + 1).trim()) ?? []
  // A query also holds plain settings, such as a site, which attributes may repeat.
  const parameters = Object.entries(peer.query ?? {}).flatMap(([name, value]) => (namesCredential(name) ? value : []))
  const secrets = [password, upstream?.password, authorization?.split(' ').at(-1), ...parameters]
    .map((secret) => secret?.toString() ?? '')
    .concat(cookies.filter((value) => value.length >= TELLING_LENGTH))
    .filter((secret) => secret !== '' && secret !== id && secret !== username)
    .map((secret) => secret.slice(-SEARCHED_LENGTH))
  if (secrets.length > MOST_SECRETS) return () => true
  return (text) =>
    tokensIn(text).length > 0 ||
    secrets.some((secret) => (secret.length < TELLING_LENGTH ? text === secret : text.includes(secret)))
}

const named = new WeakMap<Config, string[]>()

/** The attributes that rules, tenants and `auth.clientId` read. */
export function attributesOfPolicy(config: Config): string[] {
  const known = named.get(config)
  if (known) return known
  const { acl, tenants, auth } = config
  const names = new Set<string>()
  const visit = (value: unknown, key?: string): void => {
    if (typeof value === 'string') {
      for (const { name } of variablesOf(splitTemplate(value))) {
        if (name.startsWith(ATTRIBUTE_PREFIX)) names.add(attributeName(name.slice(ATTRIBUTE_PREFIX.length)))
      }
    } else if (typeof value === 'object' && value !== null) {
      for (const [name, inner] of Object.entries(value)) {
        if (key === 'attributes') names.add(attributeName(name))
        visit(inner, name)
      }
    }
  }
  visit([acl?.rules, tenants, auth?.clientId])
  const safe = [...names].filter((name) => !namesCredential(name))
  named.set(config, safe)
  return safe
}

export function readAttributes(client: ClientRecord, names: readonly string[]): Record<string, AttributeValue> {
  const isCredential = credentialTest(client)
  const item = (value: unknown): AttributeItem => {
    if (typeof value === 'boolean') return value
    if (typeof value !== 'string' && typeof value !== 'number' && typeof value !== 'bigint') return {}
    const text = String(value)
    if (text.length > LONGEST_VALUE || isCredential(text)) return {}
    return Number.isFinite(value) ? (value as number) : text
  }
  const identity = { attributes: client.attributes } as Identity
  const entries = names.flatMap((name) => {
    const value = variable(ATTRIBUTE_PREFIX + name).read(identity)
    if (value === undefined || value === null) return []
    return [[name, Array.isArray(value) && value.length <= MOST_ITEMS ? value.map(item) : item(value)]]
  })
  return Object.fromEntries(entries)
}
