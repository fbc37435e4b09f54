import { isDeepStrictEqual } from 'node:util'
import type { Client } from '../../chain/client.ts'
import type { AuthState } from './login.ts'
import type { Account } from './method.ts'

const NEVER = Number.POSITIVE_INFINITY

const sameIdentity = (one: Account, other: Account): boolean =>
  one.username === other.username &&
  one.clientId === other.clientId &&
  isDeepStrictEqual({ ...one.attributes }, { ...other.attributes })

/**
 * Brings a connected client up to date with what was found about it now. Returns false where it has to log in again:
 * its tenant, and what hooks made of it, rest on the identity that it had. `inPlace` lets its grants change, and its
 * expiry move later.
 */
export function renew(client: Client<AuthState>, old: Account, now: Account, inPlace: boolean): boolean {
  if (!sameIdentity(old, now)) return false
  if (!isDeepStrictEqual(old.grants, now.grants)) {
    // New grants would undo what a hook has made of the old ones.
    if (!inPlace || !isDeepStrictEqual(client.grants, old.grants)) return false
    client.grants = now.grants && [...now.grants]
  }
  const expiry = client.expiresAt?.getTime() ?? NEVER
  const mayMove = inPlace && now.expiresAt !== old.expiresAt && expiry === Math.trunc(old.expiresAt ?? NEVER)
  if (mayMove || (now.expiresAt ?? NEVER) < expiry) client.expiresAt = now.expiresAt
  return true
}
