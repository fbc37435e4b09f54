import { LRUCache } from 'lru-cache'
import type { LoadedConfig } from '../../config/loaded.ts'
import type { LimitsConfig, PlanConfig } from '../../config/schema/limits.ts'
import { runAtOnce, runInTurns, type Steps } from '../../runtime/steps.ts'
import { allHold, type Condition, conditionsInSteps } from '../matcher.ts'
import { type Identity, variablesOf } from '../template.ts'
import { OVER_LIMIT, startCounting, stopCounting } from '../work-limit.ts'

const MOST_TENANTS = 50_000

export type Rates = NonNullable<LimitsConfig['client']>

/** The limits of a client or a tenant, with those of its plan in place of the general ones. */
export interface Plan {
  /** Undefined where no plan fits. */
  readonly name: string | undefined
  readonly client: Rates
  readonly tenant: NonNullable<LimitsConfig['tenant']>
  /** Set where the plan's clients share `tenant`'s rates among themselves, apart from the rest of their tenant. */
  readonly share?: string | undefined
}

interface Entry {
  readonly config: PlanConfig
  readonly conditions: readonly Condition[]
  /** Whether it goes by the tenant's name alone, and so fits all of a tenant's clients or none. */
  readonly wholeTenants: boolean
  /** Its limits, for each plan that a client's tenant may have. Made once, so that clients share them. */
  readonly over: Map<Plan, Plan>
}

export const hasRate = (rates: Rates | undefined): boolean =>
  (rates?.messagesPerSecond ?? rates?.bytesPerSecond) !== undefined

const withoutUnset = <Limits extends object>(limits: Limits | undefined) =>
  Object.fromEntries(Object.entries(limits ?? {}).filter(([, value]) => value !== undefined)) as Partial<Limits>

const readsTenantAlone = ({ field, patterns }: Condition): boolean =>
  field.name === 'tenant' && patterns.every((pattern) => pattern.every((piece) => variablesOf(piece).length === 0))

/** `limits.plans` of one config. */
export class Plans {
  readonly #general: Plan
  readonly #entries: readonly Entry[]
  readonly #byName: Map<string, Entry>
  /** Whether all plans are for whole tenants, so that a client's is its tenant's. */
  readonly #byTenantAlone: boolean
  readonly #ofTenants = new LRUCache<string, Plan>({ maxSize: MOST_TENANTS, sizeCalculation: () => 1 })

  constructor({ client, tenant }: Pick<LimitsConfig, 'client' | 'tenant'> = {}, entries: readonly Entry[] = []) {
    this.#general = { name: undefined, client: client ?? {}, tenant: tenant ?? {} }
    this.#entries = entries
    this.#byName = new Map(entries.map((entry) => [entry.config.name, entry]))
    this.#byTenantAlone = entries.every(({ wholeTenants }) => wholeTenants)
  }

  /** The limits of a client that fits no plan. */
  get general(): Plan {
    return this.#general
  }

  /** Whether this holds for the general limits, or for those of any plan. */
  some(holds: (limits: Pick<LimitsConfig, 'client' | 'tenant'>) => boolean): boolean {
    return holds(this.#general) || this.#entries.some(({ config }) => holds(config))
  }

  /** The first plan that fits a tenant by its name alone. */
  ofTenant(tenant: string): Plan {
    if (this.#entries.length === 0) return this.#general
    let plan = this.#ofTenants.get(tenant)
    if (!plan) {
      const identity = { id: '', username: undefined, tenant, attributes: {}, address: '' }
      const entry = this.#entries.find(({ wholeTenants, conditions }) => wholeTenants && allHold(conditions, identity))
      plan = entry ? this.#merged(entry, this.#general) : this.#general
      this.#ofTenants.set(tenant, plan)
    }
    return plan
  }

  /** The first plan that fits a client. Undefined where finding that out takes too much work. */
  ofClient(client: Identity): Plan | undefined {
    const { tenant } = client
    const ofTenant = tenant === undefined ? this.#general : this.ofTenant(tenant)
    if (this.#byTenantAlone && tenant !== undefined) return ofTenant
    startCounting()
    try {
      const entry = this.#entries.find(({ conditions }) => allHold(conditions, client))
      return entry ? this.#merged(entry, entry.wholeTenants ? this.#general : ofTenant) : this.#general
    } catch (error) {
      if (error !== OVER_LIMIT) throw error
      return undefined
    } finally {
      stopCounting()
    }
  }

  /** A plan that has `tenant` limits and goes by more than the tenant's name, as it is for a tenant without a plan. */
  forPartOfTenant(name: string | undefined): Plan | undefined {
    const entry = name === undefined ? undefined : this.#byName.get(name)
    return entry?.config.tenant && !entry.wholeTenants ? this.#merged(entry, this.#general) : undefined
  }

  #merged({ config, wholeTenants, over }: Entry, ofTenant: Plan): Plan {
    let plan = over.get(ofTenant)
    if (!plan) {
      plan = {
        name: config.name,
        client: { ...this.#general.client, ...withoutUnset(config.client) },
        tenant: { ...ofTenant.tenant, ...withoutUnset(config.tenant) },
        ...(!wholeTenants && hasRate(config.tenant) && { share: config.name }),
      }
      over.set(ofTenant, plan)
    }
    return plan
  }
}

const compiled = new WeakMap<LoadedConfig, Plans>()

function* compile(loaded: LoadedConfig): Steps<Plans> {
  const { limits } = loaded.config
  const entries: Entry[] = []
  for (const [index, config] of (limits.plans ?? []).entries()) {
    const conditions = yield* conditionsInSteps(config.when ?? {}, {
      locate: (key) => loaded.locate(['limits', 'plans', index, 'when', ...key]),
      listeners: loaded.config.listeners,
    })
    entries.push({ config, conditions, wholeTenants: conditions.every(readsTenantAlone), over: new Map() })
  }
  const plans = new Plans(limits, entries)
  compiled.set(loaded, plans)
  return plans
}

/** The plans of a config, compiled once. Throws a ConfigError. */
export const plansOf = (loaded: LoadedConfig): Plans => compiled.get(loaded) ?? runAtOnce(compile(loaded))

/** Compiles them in turns, ahead of `plansOf`. */
export const preparePlans = (loaded: LoadedConfig): Promise<Plans> => runInTurns(compile(loaded))
