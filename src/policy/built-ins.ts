import type { Logger } from 'pino'
import type { Chain } from '../chain/chain.ts'
import type { Client } from '../chain/client.ts'
import type { ClientRecord } from '../chain/client-record.ts'
import type { Slot } from '../chain/steps.ts'
import type { LoadedConfig } from '../config/loaded.ts'
import { acl } from './acl/index.ts'
import { auth } from './auth/index.ts'
import { brokerRules } from './broker.ts'
import type { BuiltIn, PolicyContext, Prepared } from './built-in.ts'
import { limits, tenantQuota } from './limits/index.ts'
import { schemas } from './schemas/index.ts'
import { tenants } from './tenants.ts'

// biome-ignore lint/suspicious/noExplicitAny: each built-in has a state of its own
type Named = [name: string, builtIn: BuiltIn<any>, role?: Slot['role']]

const BEFORE_USER_HOOKS: Named[] = [
  ['limits', limits, 'limit'],
  ['auth', auth],
  ['acl', acl, 'rule'],
  ['schemas', schemas, 'rule'],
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

type Commit = (chain: Chain) => void

export interface Policy {
  /** The whole chain, the user's hooks included. The built-ins' places are empty until the first commit. */
  slots: Slot[]
  /** Reads all that the config names, and changes nothing. Returns what puts it to use. Throws a ConfigError. */
  prepare(loaded: LoadedConfig): Promise<Commit>
  /** Drops what is cached about this client, or about all. */
  forget(client?: ClientRecord): void
  close(): Promise<void>
}

export function createPolicy({ log, userHooks, clients, brokerOf }: PolicyOptions): Policy {
  const userAuthenticates = userHooks.some(({ hook }) => hook?.authConnect !== undefined)
  const parts = [...BEFORE_USER_HOOKS, ...AFTER_USER_HOOKS].map(([, builtIn], index) => {
    const slot = index < BEFORE_USER_HOOKS.length ? index : index + userHooks.length
    return { slot, prepare: builtIn({ log, clients: () => clients(slot), userAuthenticates, brokerOf }) }
  })
  const empty = ([name, , role]: Named): Slot => ({ name, role })
  let inForce = new Map<number, Prepared>()
  return {
    slots: [...BEFORE_USER_HOOKS.map(empty), ...userHooks, ...AFTER_USER_HOOKS.map(empty)],
    async prepare(loaded) {
      const prepared = new Map<number, Prepared>()
      for (const { slot, prepare } of parts) prepared.set(slot, await prepare(loaded))
      return (chain) => {
        inForce = prepared
        for (const [slot, { hook }] of prepared) chain.replace(slot, hook)
        for (const part of prepared.values()) part.commit?.()
      }
    },
    async close() {
      for (const part of inForce.values()) await part.close?.()
    },
    forget(client) {
      for (const [slot, part] of inForce) part.forget?.(client?.view(slot))
    },
  }
}
