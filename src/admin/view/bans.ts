import { HTTPException } from 'hono/http-exception'
import { type Ban, BanError, type BanRequest } from '../../policy/bans/index.ts'
import { withoutTokens } from '../../runtime/text/credentials.ts'
import type { BanResult, BanSummary, Caller } from '../api-types.ts'
import { jsonList } from '../json-list.ts'
import { type Paging, searchFor, selectPage } from '../paging.ts'
import { badRequest } from '../requests.ts'
import { canSee, forbidden, requireOperator, tenantFor, type ViewSources } from './scope.ts'

export interface BanQuery extends Paging {
  tenant?: string | undefined
  search?: string | undefined
}

/** Only the `tenants` section holds names to this. Without it, a hook can give a client any tenant. */
const TENANT_NAME = /^[\w-]{1,64}$/

const STATUS_OF = { invalid: 400, full: 409, storage: 503 } as const

function rethrow(error: unknown): never {
  throw error instanceof BanError ? new HTTPException(STATUS_OF[error.code], { message: error.message }) : error
}

/** A device may use a JWT as its name. */
const keysOf = ({ clientId, username, tenant, address }: Ban) => ({
  clientId: withoutTokens(clientId),
  username: withoutTokens(username),
  tenant,
  address,
})

export function bansView(caller: Caller, { policy: { bans }, audit, loaded }: ViewSources) {
  /** Set on the caller's tenant from outside it. The tenant sees that it is there, but not by whom or why. */
  const isImposed = (ban: Ban): boolean =>
    caller.tenant !== undefined && ban.kind === 'ban' && ban.byTenant !== caller.tenant

  function summaryOf(ban: Ban): BanSummary {
    const { id, kind, reason, by, createdAt, expiresAt } = ban
    const liftable = caller.role === 'operator' && !isImposed(ban)
    return { id, kind, ...keysOf(ban), ...(!isImposed(ban) && { reason, by }), createdAt, expiresAt, liftable }
  }

  return {
    /** A BanPage as pieces of JSON. */
    async *list(query: BanQuery): AsyncGenerator<string> {
      const isFound = searchFor(query.search)
      function fits(ban: Ban): boolean {
        if (!canSee(caller, ban.tenant) || (query.tenant !== undefined && query.tenant !== ban.tenant)) return false
        if (!query.search) return true
        // In what the caller is shown, or a search would tell the rest.
        const { id, clientId, username, tenant, address, reason } = summaryOf(ban)
        return isFound(id, clientId, username, tenant, address, reason)
      }
      const { total, page } = await selectPage(bans.list(), fits, ({ createdAt }) => createdAt, query)
      yield* jsonList({ total, offset: query.offset }, 'bans', page, summaryOf)
    },

    async add(request: Omit<BanRequest, 'by' | 'byTenant'>): Promise<BanResult> {
      requireOperator(caller)
      const confined = {
        ...request,
        tenant: tenantFor(caller, request.tenant),
        by: caller.name,
        byTenant: caller.tenant,
      }
      if (confined.tenant !== undefined && !TENANT_NAME.test(confined.tenant) && loaded().config.tenants) {
        throw badRequest('tenant: expected 1 to 64 letters, digits, _ and -; no client can have any other tenant')
      }
      const { ban, disconnected } = await bans.add(confined).catch(rethrow)
      const { id, reason, expiresAt } = ban
      audit.write('ban', { id, ...keysOf(ban), by: caller.name, reason, expiresAt, disconnected })
      return { ...summaryOf(ban), disconnected }
    },

    async remove(id: string): Promise<BanSummary> {
      requireOperator(caller)
      const found = bans.get(id)
      const isVisible = found !== undefined && canSee(caller, found.tenant)
      if (isVisible && isImposed(found))
        throw forbidden('this ban was set from outside the tenant, and is lifted from there')
      const ban = isVisible ? await bans.remove(id).catch(rethrow) : undefined
      if (!ban) throw new HTTPException(404, { message: 'there is no such ban; it may have ended' })
      audit.write('unban', { id, kind: ban.kind, ...keysOf(ban), by: caller.name })
      return summaryOf(ban)
    },
  }
}
