/** So few tasks at once are taken not to wait for each other. */
const FEWEST = 4
/** So many are started before anything is known of the service. */
const AT_FIRST = 20
/** What each quick answer adds, until one is slow. After that it adds one. */
const FIRST_GROWTH = 3
/** A task may take this many times what it takes in an unloaded service, which keeps that service busy. */
const TOLERANCE = 1.5
/** A task that takes less than this share of its timeout is quick enough in any case. */
const HARMLESS = 0.1

/**
 * How many tasks to run at once. A service that handles only a few at a time queues the rest out of our reach, where
 * they time out and still cost it work. That shows as answers that slow down with load, and the limit then falls.
 */
export class ConcurrencyLimit {
  readonly #most: number
  #value: number
  #growth = FIRST_GROWTH
  /** How long a task takes with next to no others. If the service is just slow, the limit falls until this is measured anew. */
  #unloaded: number | undefined

  constructor(most: number) {
    this.#most = most
    this.#value = Math.min(most, AT_FIRST)
  }

  get value(): number {
    return this.#value
  }

  /** What to plan with: until an answer has been slow, the limit is on its way to the most. */
  get expected(): number {
    return this.#growth === FIRST_GROWTH ? this.#most : this.#value
  }

  /** No answer has come for a while. The service may just be slow, and then only more tasks at once give more throughput. */
  stopWaitingForAnswers(): void {
    if (this.#unloaded === undefined) this.#value = this.#most
  }

  /** `load` is how many tasks ran when this one began, itself included. `heldBack` says that more work is waiting for a place. */
  measure(took: number, load: number, timeout: number, heldBack: boolean): void {
    if (load <= FEWEST) this.#unloaded = ((this.#unloaded ?? took) + took) / 2
    const target = Math.max((this.#unloaded ?? took) * TOLERANCE, timeout * HARMLESS)
    // By Little's law, this load would have had the task take `target`.
    const ideal = (load * target) / took
    // Until an answer has been slow, demand is reason enough to try more.
    const wantsMore = ideal > this.#value || (heldBack && this.#growth === FIRST_GROWTH)
    if (took <= target) this.#value = Math.min(this.#value + (wantsMore ? this.#growth : 0), this.#most)
    else if (ideal < this.#value && this.#value > FEWEST) {
      this.#value--
      this.#growth = 1
    }
  }
}
