import { NO_USAGE, type TenantUsage } from '../../observe/usage.ts'
import type { Caller, TenantSort, TenantSummary } from '../api-types.ts'
import { jsonList } from '../json-list.ts'
import { type Paging, searchFor, selectPage } from '../paging.ts'
import { canSee, type ViewSources } from './scope.ts'

export interface TenantQuery extends Paging {
  tenant?: string | undefined
  search?: string | undefined
  sort: TenantSort
}

export const TENANT_SORT_KEYS: Record<TenantSort, (usage: TenantUsage) => string | number> = {
  tenant: ({ tenant }) => tenant,
  connections: ({ connections }) => connections,
  messages: ({ messages }) => messages.up + messages.down,
  bytes: ({ bytes }) => bytes.up + bytes.down,
  refusals: ({ refusals }) => refusals,
}

/** Zeros for a tenant that has had no client yet. */
export const usageOf = (usage: ViewSources['usage'], tenant: string): TenantUsage =>
  usage.of(tenant) ?? { tenant, connections: 0, ...NO_USAGE }

export function tenantsView(caller: Caller, { usage, policy }: ViewSources) {
  function summaryOf({ tenant, ...counts }: TenantUsage): TenantSummary {
    const plan = policy.planOf(tenant)
    return { tenant, plan: plan.name, limits: plan.tenant, ...counts }
  }

  function candidates(named: string | undefined): Iterable<TenantUsage> {
    if (named !== undefined && !canSee(caller, named)) return []
    if (caller.tenant !== undefined) return [usageOf(usage, caller.tenant)]
    return named === undefined ? usage.all() : [usage.of(named) ?? []].flat()
  }

  return {
    /** A TenantPage as pieces of JSON. */
    async *list(query: TenantQuery): AsyncGenerator<string> {
      const time = Date.now()
      const isFound = searchFor(query.search)
      const fits = ({ tenant }: TenantUsage): boolean => isFound(tenant)
      const { total, page } = await selectPage(candidates(query.tenant), fits, TENANT_SORT_KEYS[query.sort], query)
      yield* jsonList({ time, total, offset: query.offset }, 'tenants', page, summaryOf)
    },
  }
}
