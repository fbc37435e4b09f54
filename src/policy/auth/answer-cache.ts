import { ExpiringCache } from '../../runtime/cache.ts'
import { digestOf } from '../../runtime/digest.ts'
import type { Reply } from './fetch-bounded.ts'

const CACHE_BYTES = 8 * 2 ** 20
const ENTRY_BYTES = 256
/** Beyond so many owners that were forgotten one by one, everything is. */
const MOST_FORGOTTEN = 10_000

/**
 * A service's answers. Forgetting changes the keys, so a request that was sent before is neither joined by a later login,
 * nor is its answer ever found.
 */
export class AnswerCache {
  // Apart, so that a flood of wrong passwords pushes no device out.
  #allowed = new ExpiringCache<Reply>(CACHE_BYTES)
  #refused = new ExpiringCache<Reply>(CACHE_BYTES / 8)
  readonly #generations = new Map<string, number>()
  #epoch = 0

  /** `owner` is whom the request is about. */
  keyFor(request: unknown, owner: unknown): string {
    return digestOf(
      request,
      this.#epoch,
      this.#generations.size > 0 ? (this.#generations.get(digestOf(owner)) ?? 0) : 0,
    )
  }

  get(key: string): Reply | undefined {
    return this.#allowed.get(key) ?? this.#refused.get(key)
  }

  set(key: string, reply: Reply, allowed: boolean, lifetime: number): void {
    const answers = allowed ? this.#allowed : this.#refused
    answers.set(key, reply, lifetime, ENTRY_BYTES + reply.body.length)
  }

  forget(owner: unknown): void {
    const digest = digestOf(owner)
    this.#generations.set(digest, (this.#generations.get(digest) ?? 0) + 1)
    if (this.#generations.size > MOST_FORGOTTEN) this.clear()
  }

  clear(): void {
    this.#epoch++
    this.#generations.clear()
    this.#allowed = new ExpiringCache(CACHE_BYTES)
    this.#refused = new ExpiringCache(CACHE_BYTES / 8)
  }
}
