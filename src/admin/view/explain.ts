import { tenancy } from '../../policy/tenants.ts'
import { onFirstUse } from '../../runtime/first-use.ts'
import type { Caller, ExplainRequest, ExplainResult } from '../api-types.ts'
import { sessionsOf } from './clients.ts'
import { forbidden, tenantFor, type ViewSources } from './scope.ts'

const loadExplain = onFirstUse(() => import('../explain.ts'))

const NOT_ITS_CLIENT = 'this token can ask only about clients of its own tenant'

/**
 * Rules may name another tenant's users, so a tenant must not pose as one of them. A client counts as its own where
 * `tenants.from` says so or has nothing to go by, or where it is connected in the tenant, as a hook may have put it there.
 */
function isOwnClient(caller: Caller, sources: ViewSources, request: ExplainRequest): boolean {
  const { clientId: id = '', username, attributes = {}, address = '' } = request
  const loaded = sources.loaded()
  const placement = tenancy(loaded)?.({ id, username, attributes, address, tenant: undefined })
  if (placement?.kind === 'tenant' && placement.tenant === caller.tenant) return true
  if (username === undefined) return placement?.kind !== 'tenant'
  for (const { client } of sessionsOf(caller, sources).identified()) if (client.username === username) return true
  return false
}

/** A listener may be named after the customer that it is for, and the error for an unknown one lists them all. */
function isOwnListener(caller: Caller, sources: ViewSources, { listener }: ExplainRequest): boolean {
  if (listener === undefined) return true
  for (const { peer } of sessionsOf(caller, sources).identified()) if (peer.listenerName === listener) return true
  return false
}

export function explainView(caller: Caller, sources: ViewSources) {
  return async (request: ExplainRequest): Promise<ExplainResult> => {
    const tenant = tenantFor(caller, request.tenant)
    if (caller.tenant !== undefined) {
      if (!isOwnClient(caller, sources, request)) throw forbidden(NOT_ITS_CLIENT)
      if (!isOwnListener(caller, sources, request))
        throw forbidden('no client of this tenant is connected through such a listener')
    }
    const { explain } = await loadExplain()
    const result = await explain(sources.loaded(), sources.hooks.length > 0, { ...request, tenant }, (client) => {
      // A tenant is not shown the bans that name no tenant.
      const ban = sources.policy.bans.find(client)
      return caller.tenant === undefined || ban?.tenant === caller.tenant ? ban : undefined
    })
    if (caller.tenant === undefined) return result
    if (result.client.tenant !== caller.tenant) throw forbidden(NOT_ITS_CLIENT)
    // The near misses quote rules that are for other tenants, and the config's files are the operator's.
    const { decision, allowed, shadow, connects, action, topic, client, by, rule, reason, brokerTopic, notes } = result
    return {
      decision,
      allowed,
      shadow,
      connects,
      action,
      topic,
      client,
      by,
      source: result.source,
      unavailable: result.unavailable,
      rule,
      reason,
      brokerTopic,
      misses: [],
      notes,
    }
  }
}
