import { LRUCache } from 'lru-cache'
import { Blocks } from '../bans/blocks.ts'
import { type Plan, Plans } from './plans.ts'

const MOST_TENANTS = 50_000

/** What the limits keep that operators can see. It outlives a reload. */
export class SharedLimits {
  readonly failedLogins = new Blocks('failed-logins')
  readonly flapping = new Blocks('flapping')
  plans = new Plans()
  /** For tenants whose plan comes with their clients, as from a token's claim: that of the last one to connect. */
  readonly #lastPlans = new LRUCache<string, string>({ maxSize: MOST_TENANTS, sizeCalculation: () => 1 })

  notePlan(tenant: string, { name }: Plan): void {
    if (this.plans.forPartOfTenant(name)) this.#lastPlans.set(tenant, name)
    else if (name === undefined) this.#lastPlans.delete(tenant)
  }

  planOf(tenant: string): Plan {
    const own = this.plans.ofTenant(tenant)
    const {
      name,
      client,
      tenant: limits,
    } = (own.name === undefined && this.plans.forPartOfTenant(this.#lastPlans.peek(tenant))) || own
    return { name, client, tenant: limits }
  }
}
