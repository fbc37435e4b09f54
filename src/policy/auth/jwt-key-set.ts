import { type CryptoKey, createLocalJWKSet, errors, type JSONWebKeySet, type JWSHeaderParameters } from 'jose'
import { digestOf } from '../../runtime/digest.ts'
import { fetchBounded } from './fetch-bounded.ts'
import { type KeySource, PUBLIC_KEY_ALGORITHMS } from './jwt-keys.ts'
import { headerOf } from './jwt-token.ts'

const TIMEOUT = 5000
const LARGEST_SET = 2 ** 20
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
  readonly url: string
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

  constructor(url: string, onWithdrawal: () => void) {
    this.url = url
    this.#onWithdrawal = onWithdrawal
  }

  version(token: string): string {
    if (this.#withdrawn.length === 0) return this.url
    const kid = headerOf(token)?.kid
    const last = kid === undefined ? this.#withdrawn.length - 1 : this.#withdrawn.lastIndexOf(kid)
    return last === -1 ? this.url : `${this.url} ${last}`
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
      const request = { url: this.url, method: 'GET', headers: { accept: 'application/json' } } as const
      const { status, body } = await fetchBounded(request, AbortSignal.timeout(TIMEOUT), LARGEST_SET)
      if (status !== 200) throw new Error(`the issuer answered ${status}`)
      this.#adopt(JSON.parse(body))
    } catch (error) {
      const cause = error instanceof SyntaxError ? 'the answer is not JSON' : (error as Error).message
      this.#failure = new KeysUnavailableError(`the key set cannot be fetched: ${cause}`)
      this.#noFetchUntil = performance.now() + PAUSE_AFTER_FAILURE
      this.#noMissUntil = 0
    } finally {
      this.#fetching = undefined
    }
  }

  #adopt(set: JSONWebKeySet): void {
    this.#select = createLocalJWKSet(set)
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
