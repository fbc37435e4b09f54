import { LRUCache } from 'lru-cache'

/** A cache whose entries expire, within a total size. When it is full, those that were used longest ago go first. */
export class ExpiringCache<Value extends NonNullable<unknown>> {
  readonly #entries: LRUCache<string, Value>

  constructor(maxSize: number) {
    // To the library, a start time or a lifetime of 0 means "never expires".
    this.#entries = new LRUCache({ maxSize, ttlResolution: 0, perf: { now: () => performance.now() + 1 } })
  }

  get(key: string): Value | undefined {
    return this.#entries.get(key)
  }

  /** `lifetime` is in milliseconds. */
  set(key: string, value: Value, lifetime: number, size = 1): void {
    // It keeps an entry until that is older than its lifetime.
    if (lifetime > 1) this.#entries.set(key, value, { ttl: Math.ceil(lifetime) - 1, size })
    else this.#entries.delete(key)
  }

  delete(key: string): void {
    this.#entries.delete(key)
  }
}
