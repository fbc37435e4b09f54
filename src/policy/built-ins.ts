import type { Logger } from 'pino'
import type { Chain } from '../chain/chain.ts'
import type { Client } from '../chain/client.ts'
import type { ClientRecord } from '../chain/client-record.ts'
import type { Slot } from '../chain/steps.ts'
import type { LoadedConfig } from '../config/loaded.ts'
import { acl } from './acl/index.ts'
import { auth } from './auth/index.ts'
import { BanService, type Bans } from './bans/index.ts'
import { brokerRules } from './broker.ts'
import type { BuiltIn, PolicyContext, Prepared } from './built-in.ts'
import { flapping, limits, tenantQuota } from './limits/index.ts'
import { type Plan, preparePlans } from './limits/plans.ts'
import { SharedLimits } from './limits/shared.ts'
import { schemas } from './schemas/index.ts'
import { tenants } from './tenants.ts'

// biome-ignore lint/suspicious/noExplicitAny: each built-in has a state of its own
type Named = [name: string, builtIn: BuiltIn<any>, role?: Slot['role']]

const beforeUserHooks = (bans: BanService, shared: SharedLimits): Named[] => [
  ['bans', bans.byAddress],
  ['limits', limits(shared), 'limit'],
  ['auth', auth],
  ['acl', acl, 'rule'],
  ['schemas', schemas, 'rule'],
]

// These come after, so that no hook can undo them.
const afterUserHooks = (bans: BanService, shared: SharedLimits): Named[] => [
  ['tenants', tenants],
  ['bans', bans.byIdentity],
  ['limits', flapping(shared.flapping)],
  ['limits', tenantQuota(shared)],
  ['broker', brokerRules],
]

export interface PolicyOptions {
  log: Logger
  userHooks: readonly Slot[]
  /** The clients, as the hook in this slot sees them. */
  clients(slot: number): Iterable<Client>
  brokerOf: PolicyContext['brokerOf']
  dialBroker?: PolicyContext['dialBroker']
}

type Commit = (chain: Chain) => void

export interface Policy {
  /** The whole chain, the user's hooks included. The built-ins' places are empty until the first commit. */
  slots: Slot[]
  /** Reads all that the config names, and changes nothing. Returns what puts it to use. Throws a ConfigError. */
  prepare(loaded: LoadedConfig): Promise<Commit>
  /** Drops what is cached about this client, or about all. */
  forget(client?: ClientRecord): void
  readonly bans: Bans
  /** A tenant's plan, and the limits that come of it. */
  planOf(tenant: string): Plan
  close(): Promise<void>
}

export function createPolicy({ log, userHooks, clients, brokerOf, dialBroker }: PolicyOptions): Policy {
  const userAuthenticates = userHooks.some(({ hook }) => hook?.authConnect !== undefined)
  const shared = new SharedLimits()
  const bans = new BanService([shared.failedLogins, shared.flapping])
  const [before, after] = [beforeUserHooks(bans, shared), afterUserHooks(bans, shared)]
  const parts = [...before, ...after].map(([, builtIn], index) => {
    const slot = index < before.length ? index : index + userHooks.length
    return { slot, prepare: builtIn({ log, clients: () => clients(slot), userAuthenticates, brokerOf, dialBroker }) }
  })
  const empty = ([name, , role]: Named): Slot => ({ name, role })
  let inForce = new Map<number, Prepared>()
  return {
    slots: [...before.map(empty), ...userHooks, ...after.map(empty)],
    async prepare(loaded) {
      const plans = await preparePlans(loaded)
      const prepared = new Map<number, Prepared>()
      for (const { slot, prepare } of parts) prepared.set(slot, await prepare(loaded))
      return (chain) => {
        inForce = prepared
        shared.plans = plans
        for (const [slot, { hook }] of prepared) chain.replace(slot, hook)
        for (const part of prepared.values()) part.commit?.()
      }
    },
    bans,
    planOf: (tenant) => shared.planOf(tenant),
    async close() {
      for (const part of inForce.values()) await part.close?.()
    },
    forget(client) {
      for (const [slot, part] of inForce) part.forget?.(client?.view(slot))
    },
  }
}
