/** The most that one view keeps of its events, in characters of their lines. */
export const MOST_WEIGHT = 16_000_000

/** A map that forgets what was set longest ago, once it has too many entries or they weigh too much. */
export class Recent<Key, Value> {
  readonly #entries = new Map<Key, { value: Value; weight: number }>()
  readonly #most: number
  #weight = 0
  forgotten = 0

  constructor(most: number) {
    this.#most = most
  }

  get(key: Key): Value | undefined {
    return this.#entries.get(key)?.value
  }

  set(key: Key, value: Value, weight: number): void {
    this.#delete(key)
    this.#entries.set(key, { value, weight })
    this.#weight += weight
    for (const oldest of this.#entries.keys()) {
      if (this.#entries.size <= this.#most && this.#weight <= MOST_WEIGHT) break
      this.#delete(oldest)
      this.forgotten++
    }
  }

  newestFirst(): Value[] {
    return Array.from(this.#entries.values(), ({ value }) => value).reverse()
  }

  #delete(key: Key): void {
    this.#weight -= this.#entries.get(key)?.weight ?? 0
    this.#entries.delete(key)
  }
}
