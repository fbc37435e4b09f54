import { randomBytes } from 'node:crypto'
import type { Session } from '../../session/session.ts'

// So that an id from before a restart, or from another instance, names nobody here.
const PROCESS = randomBytes(4).toString('hex')
// Given out when first asked for: a connection that nobody looks at pays nothing.
const numbers = new WeakMap<Session, number>()
let last = 0

export function connectionId(session: Session): string {
  if (!numbers.has(session)) numbers.set(session, ++last)
  return `${PROCESS}-${numbers.get(session)}`
}

export function hasConnectionId(id: string): (session: Session) => boolean {
  const number = Number(id.slice(PROCESS.length + 1))
  return id === `${PROCESS}-${number}` ? (session) => numbers.get(session) === number : () => false
}
