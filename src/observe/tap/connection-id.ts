import { randomUUID } from 'node:crypto'
import type { Session } from '../../session/session.ts'

// Given out when first asked for: a connection that nobody looks at pays nothing.
const ids = new WeakMap<Session, string>()

/** Random, since a serial number would tell one tenant how many connections the others make. */
export function connectionId(session: Session): string {
  let id = ids.get(session)
  if (id === undefined) {
    const uuid = randomUUID()
    id = `${uuid.slice(0, 8)}-${uuid.slice(-12)}`
    ids.set(session, id)
  }
  return id
}

export const hasConnectionId =
  (id: string) =>
  (session: Session): boolean =>
    ids.get(session) === id
