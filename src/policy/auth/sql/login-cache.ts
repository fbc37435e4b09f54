import { ExpiringCache } from '../../../runtime/cache.ts'
import { digestOf } from '../../../runtime/digest.ts'
import type { Account, Credentials } from '../method.ts'

const CACHE_BYTES = 8 * 2 ** 20
const ENTRY_BYTES = 256

/** A client that the database admits, and a digest of the stored password that it matched. */
export interface Login {
  readonly account: Account
  readonly matched: string
}

const ownerOf = ({ username, id }: Credentials): string => digestOf(username ?? [id])

/** Each user's last successful login. Refusals are not kept, so a device that was just added gets in at once. */
export class LoginCache {
  // As text, so that a hook that edits one client's attributes or grants does not edit the next one's.
  #entries = new ExpiringCache<{ request: string; json: string }>(CACHE_BYTES)
  #generation = 0

  /** Changes whenever something is forgotten. An answer that was asked for before that is not kept. */
  get generation(): number {
    return this.#generation
  }

  /** `request` is a digest of all that the answer depends on. */
  get(credentials: Credentials, request: string): Login | undefined {
    const entry = this.#entries.get(ownerOf(credentials))
    return entry?.request === request ? JSON.parse(entry.json) : undefined
  }

  set(credentials: Credentials, request: string, login: Login, lifetime: number, generation: number): void {
    if (generation !== this.#generation) return
    const json = JSON.stringify(login)
    const left = (login.account.expiresAt ?? Number.POSITIVE_INFINITY) - Date.now()
    this.#entries.set(ownerOf(credentials), { request, json }, Math.min(lifetime, left), ENTRY_BYTES + json.length)
  }

  forget(credentials?: Credentials): void {
    this.#generation++
    if (credentials) this.#entries.delete(ownerOf(credentials))
    else this.#entries = new ExpiringCache(CACHE_BYTES)
  }
}
