import { attributesOfPolicy } from '../../observe/tap/attributes.ts'
import type { Caller, ClientDetail, KickRequest, KickResult } from '../api-types.ts'
import { type ClientQuery, detailOf, listClients, summaryOf } from '../clients.ts'
import { findConnection, findToKick } from '../kick.ts'
import { canSee, requireOperator, type ViewSources } from './scope.ts'
import { withoutPayloads } from './without-payloads.ts'

/** Another tenant's client is simply not there, so asking for it gives the same 404 as asking for nobody. */
export const sessionsOf = (caller: Caller, { sessions }: ViewSources) => ({
  *identified() {
    for (const session of sessions.identified()) if (canSee(caller, session.client.tenant)) yield session
  },
})

export function clientsView(caller: Caller, sources: ViewSources) {
  const sessions = sessionsOf(caller, sources)
  return {
    list: (query: ClientQuery) => listClients(sessions, query),

    detail(connection: string): ClientDetail {
      const detail = detailOf(findConnection(sessions, connection), attributesOfPolicy(sources.loaded().config))
      return caller.role === 'operator'
        ? detail
        : { ...detail, will: detail.will && withoutPayloads(detail.will, sources.hooks) }
    },

    kick(request: KickRequest): KickResult {
      requireOperator(caller)
      const { reason } = request
      const found = findToKick(sessions, request)
      const kicked = found.map(summaryOf)
      for (const { id: clientId, username, tenant, address } of kicked) {
        sources.audit.write('kick', { clientId, username, tenant, address, by: caller.name, reason })
      }
      for (const session of found) {
        sources.forget(session)
        session.disconnect(reason ?? 'kicked by an operator')
      }
      return { kicked }
    },
  }
}
