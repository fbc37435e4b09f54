import type { Logger } from 'pino'
import type { Chain, Slot, Step } from '../chain/chain.ts'
import type { Client } from '../chain/client.ts'
import type { ClientRecord } from '../chain/client-record.ts'
import type { LoadedConfig } from '../config/loaded.ts'
import { acl } from './acl/index.ts'
import { auth } from './auth/index.ts'
import { brokerRules } from './broker.ts'
import type { BuiltIn, PolicyContext, Prepared } from './built-in.ts'
import { limits, tenantQuota } from './limits/index.ts'
import { schemas } from './schemas.ts'
import { tenants } from './tenants.ts'

// biome-ignore lint/suspicious/noExplicitAny: each built-in has a state of its own
type Named = [name: string, builtIn: BuiltIn<any>]

const BEFORE_USER_HOOKS: Named[] = [
  ['limits', limits],
  ['auth', auth],
  ['acl', acl],
  ['schemas', schemas],
]

// These come after, so that no hook can undo them.
const AFTER_USER_HOOKS: Named[] = [
  ['tenants', tenants],
  ['limits', tenantQuota],
  ['broker', brokerRules],
]

export interface PolicyOptions {
  log: Logger
  userHooks: readonly Slot[]
  /** The clients, as the hook in this slot sees them. */
  clients(slot: number): Iterable<Client>
  brokerOf: PolicyContext['brokerOf']
}

/** `between` runs when the new hooks are in place, before they are applied to the connected clients. */
type Commit = (chain: Chain, between?: () => void) => void

export interface Policy {
  /** The whole chain, the user's hooks included. The built-ins' places are empty until the first commit. */
  slots: Slot[]
  /** Reads all that the config names, and changes nothing. Returns what puts it to use. Throws a ConfigError. */
  prepare(loaded: LoadedConfig): Promise<Commit>
  /** Drops what is cached about this client, or about all. */
  forget(client?: ClientRecord): void
}

export function createPolicy({ log, userHooks, clients, brokerOf }: PolicyOptions): Policy {
  const userAuthenticates = userHooks.some(({ hook }) => hook?.authConnect !== undefined)
  const parts = [...BEFORE_USER_HOOKS, ...AFTER_USER_HOOKS].map(([, builtIn], index) => {
    const slot = index < BEFORE_USER_HOOKS.length ? index : index + userHooks.length
    return { slot, prepare: builtIn({ log, clients: () => clients(slot), userAuthenticates, brokerOf }) }
  })
  const empty = ([name]: Named): Slot => ({ name })
  let inForce = new Map<number, Prepared>()
  return {
    slots: [...BEFORE_USER_HOOKS.map(empty), ...userHooks, ...AFTER_USER_HOOKS.map(empty)],
    async prepare(loaded) {
      const prepared = new Map<number, Prepared>()
      for (const { slot, prepare } of parts) prepared.set(slot, await prepare(loaded))
      return (chain, between) => {
        inForce = prepared
        for (const [slot, { hook }] of prepared) chain.replace(slot, hook)
        between?.()
        for (const part of prepared.values()) part.commit?.()
      }
    },
    forget(client) {
      for (const [slot, part] of inForce) part.forget?.(client?.view(slot))
    },
  }
}

/** The steps that judge a will again after a reload: those that a reload can change, and that have no side effects. */
export function willSteps(chain: Chain): Step[] {
  return chain.steps.authPublish.filter(({ slot, name }) => slot < BEFORE_USER_HOOKS.length && name !== 'limits')
}
