import { type CryptoKey, createLocalJWKSet, errors, type JSONWebKeySet, type JWSHeaderParameters } from 'jose'
import type { Logger } from 'pino'
import { digestOf } from '../../runtime/digest.ts'
import { fetchKeys, type KeyLocation } from './jwt-issuer.ts'
import { type KeySource, PUBLIC_KEY_ALGORITHMS } from './jwt-keys.ts'
import { headerOf } from './jwt-token.ts'

const FRESH_FOR = 600_000
/** Any stranger can name a key that does not exist, and must not be able to flood the issuer that way. */
const PAUSE_AFTER_MISS = 5000
const PAUSE_AFTER_FAILURE = 1000
const MOST_WITHDRAWALS = 1000

export class KeysUnavailableError extends Error {}

/**
 * An issuer's JWKS. jose's own remote set would read an answer of any size, retry a failing issuer at each login, and not
 * tell when a key is withdrawn.
 */
export class RemoteKeySet implements KeySource {
  readonly algorithms = PUBLIC_KEY_ALGORITHMS
  /** Equal for sets at the same location. */
  readonly id: string
  /** The CA of the issuer's TLS certificate. A reload may replace it. */
  ca: string | undefined
  issuer: string | undefined
  readonly #location: KeyLocation
  readonly #log: Logger | undefined
  readonly #onWithdrawal: () => void
  #select: ReturnType<typeof createLocalJWKSet> | undefined
  /** Each key's id, by the digest of its material. */
  #ids = new Map<string, unknown>()
  /** The ids of the keys that have left the set, latest last. */
  #withdrawn: unknown[] = []
  #fetching: Promise<void> | undefined
  #failure: KeysUnavailableError | undefined
  #freshUntil = 0
  #noFetchUntil = 0
  #noMissUntil = 0

  constructor(location: KeyLocation, ca: string | undefined, onWithdrawal: () => void, log: Logger | undefined) {
    this.id = digestOf(location)
    this.ca = ca
    this.#location = location
    this.#log = log
    this.#onWithdrawal = onWithdrawal
  }

  version(token: string): string {
    if (this.#withdrawn.length === 0) return this.id
    const kid = headerOf(token)?.kid
    const last = kid === undefined ? this.#withdrawn.length - 1 : this.#withdrawn.lastIndexOf(kid)
    return last === -1 ? this.id : `${this.id} ${last}`
  }

  async candidates(header: JWSHeaderParameters): Promise<CryptoKey[]> {
    if (performance.now() >= this.#freshUntil) {
      await this.refresh()
      if (this.#failure) throw this.#failure
    }
    const keys: CryptoKey[] = []
    try {
      if (this.#select) keys.push(await this.#select(header))
    } catch (error) {
      if (error instanceof errors.JWKSMultipleMatchingKeys) for await (const key of error) keys.push(key)
    }
    return keys
  }

  async lookAgain(): Promise<boolean> {
    if (performance.now() >= this.#noMissUntil) {
      this.#noMissUntil = performance.now() + PAUSE_AFTER_MISS
      void this.refresh()
    }
    const fetching = this.#fetching
    await fetching
    if (this.#failure) throw this.#failure
    return fetching !== undefined
  }

  /** Never rejects. After a failure the old keys serve for as long as they are fresh. */
  async refresh(): Promise<void> {
    if (performance.now() < this.#noFetchUntil) return
    this.#fetching ??= this.#fetch()
    await this.#fetching
  }

  async #fetch(): Promise<void> {
    try {
      const { set, issuer } = await fetchKeys(this.#location, this.ca)
      this.#adopt(set)
      this.issuer = issuer
    } catch (error) {
      const reason = (error as Error).message
      if (!this.#failure) this.#log?.warn({ reason }, 'the token issuer is unavailable')
      this.#failure = new KeysUnavailableError(`the key set cannot be fetched: ${reason}`)
      this.#noFetchUntil = performance.now() + PAUSE_AFTER_FAILURE
      this.#noMissUntil = 0
    } finally {
      this.#fetching = undefined
    }
  }

  #adopt(set: JSONWebKeySet): void {
    this.#select = createLocalJWKSet(set)
    if (this.#failure) this.#log?.info('the token issuer is available again')
    this.#failure = undefined
    this.#freshUntil = performance.now() + FRESH_FOR
    const ids = new Map(set.keys.map(({ kid, n, e, x, y }) => [digestOf(kid, n, e, x, y), kid]))
    const gone = [...this.#ids].filter(([digest]) => !ids.has(digest)).map(([, kid]) => kid)
    this.#ids = ids
    if (gone.length === 0) return
    this.#withdrawn = [...this.#withdrawn, ...gone].slice(-MOST_WITHDRAWALS)
    this.#onWithdrawal()
  }
}
