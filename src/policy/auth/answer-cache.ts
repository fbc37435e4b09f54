import { ExpiringCache } from '../../runtime/cache.ts'
import { digestOf } from '../../runtime/digest.ts'

const CACHE_BYTES = 8 * 2 ** 20
const ENTRY_BYTES = 256
/** Beyond so many owners that were forgotten one by one, everything is. */
const MOST_FORGOTTEN = 10_000

/**
 * A service's answers. Forgetting changes the keys, so a request that was sent before is neither joined by a later login,
 * nor is its answer ever found.
 */
export class AnswerCache<Answer extends object> {
  readonly #bytes: number
  // Apart, so that a flood of wrong passwords pushes no device out.
  #allowed: ExpiringCache<Answer>
  #refused: ExpiringCache<Answer>
  readonly #generations = new Map<string, number>()
  #epoch = 0

  /** `bytes` is the room for answers that allow. Refusals get an eighth of that. */
  constructor(bytes = CACHE_BYTES) {
    this.#bytes = bytes
    this.#allowed = new ExpiringCache(bytes)
    this.#refused = new ExpiringCache(bytes / 8)
  }

  /** `owner` is whom the request is about. */
  keyFor(request: unknown, owner: unknown): string {
    return digestOf(
      request,
      this.#epoch,
      this.#generations.size > 0 ? (this.#generations.get(digestOf(owner)) ?? 0) : 0,
    )
  }

  get(key: string): Answer | undefined {
    return this.#allowed.get(key) ?? this.#refused.get(key)
  }

  /** Replaces an earlier answer, also one that said the opposite. `size` counts the bytes that vary. */
  set(key: string, answer: Answer, allowed: boolean, lifetime: number, size: number): void {
    const [answers, others] = allowed ? [this.#allowed, this.#refused] : [this.#refused, this.#allowed]
    others.delete(key)
    answers.set(key, answer, lifetime, ENTRY_BYTES + size)
  }

  forget(owner: unknown): void {
    const digest = digestOf(owner)
    this.#generations.set(digest, (this.#generations.get(digest) ?? 0) + 1)
    if (this.#generations.size > MOST_FORGOTTEN) this.clear()
  }

  clear(): void {
    this.#epoch++
    this.#generations.clear()
    this.#allowed = new ExpiringCache(this.#bytes)
    this.#refused = new ExpiringCache(this.#bytes / 8)
  }
}
