/** Entries that expire, within a total weight. When it is full, those that were set longest ago go first. */
export class ExpiringMap<Value> {
  readonly #entries = new Map<string, { value: Value; until: number; weight: number }>()
  readonly #capacity: number
  #weight = 0

  constructor(capacity: number) {
    this.#capacity = capacity
  }

  get(key: string): Value | undefined {
    const entry = this.#entries.get(key)
    return entry && entry.until > performance.now() ? entry.value : undefined
  }

  /** `lifetime` is in milliseconds. */
  set(key: string, value: Value, lifetime: number, weight = 1): void {
    const now = performance.now()
    this.delete(key)
    this.#weight += weight
    for (const [oldest, { until }] of this.#entries) {
      if (until > now && this.#weight <= this.#capacity) break
      this.delete(oldest)
    }
    this.#entries.set(key, { value, until: now + lifetime, weight })
  }

  delete(key: string): void {
    this.#weight -= this.#entries.get(key)?.weight ?? 0
    this.#entries.delete(key)
  }
}
