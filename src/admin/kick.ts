import { HTTPException } from 'hono/http-exception'
import { hasConnectionId } from '../observe/tap/connection-id.ts'
import type { Session } from '../session/session.ts'
import type { Sessions } from '../session/sessions.ts'
import type { KickRequest } from './api-types.ts'

type Connected = Pick<Sessions, 'identified'>

const MOST_TENANTS_NAMED = 10

export function findConnection(sessions: Connected, connection: string): Session {
  const isWanted = hasConnectionId(connection)
  for (const session of sessions.identified()) if (isWanted(session)) return session
  throw new HTTPException(404, { message: `there is no connection ${JSON.stringify(connection)}; it may have ended` })
}

function findClient(sessions: Connected, id: string, tenant: string | undefined): Session[] {
  const namesakes: Session[] = []
  for (const session of sessions.identified()) if (session.client.id === id) namesakes.push(session)
  const exact = namesakes.filter(({ client }) => client.tenant === tenant)
  if (exact.length > 0) return exact
  const name = JSON.stringify(id)
  if (tenant !== undefined || namesakes.length === 0) {
    const where = tenant === undefined ? '' : ` in the tenant ${JSON.stringify(tenant)}`
    throw new HTTPException(404, { message: `no client ${name} is connected${where}` })
  }
  const tenants = [...new Set(namesakes.map(({ client }) => client.tenant))]
  if (tenants.length === 1) return namesakes
  const some = tenants.slice(0, MOST_TENANTS_NAMED).join(', ') + (tenants.length > MOST_TENANTS_NAMED ? ', …' : '')
  throw new HTTPException(409, { message: `${tenants.length} tenants have a client ${name} (${some}); name one` })
}

export const findToKick = (sessions: Connected, request: KickRequest): Session[] =>
  'connection' in request
    ? [findConnection(sessions, request.connection)]
    : findClient(sessions, request.clientId, request.tenant)
