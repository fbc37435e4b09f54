/** How much one measurement moves the average. */
const SMOOTHING = 0.1
/** The first tasks pay for cold connections, so nothing is predicted before this share of the timeout has passed. */
const WARM_UP = 0.1

/**
 * The order in which waiting work is served, and how much of it can be served in time. It holds no timer and runs
 * nothing. Times are in milliseconds.
 */
export class WaitingLine<Item> {
  readonly #items: Item[] = []
  #usual: number | undefined
  #measuredSince = 0
  #newestFirstUntil = 0

  get size(): number {
    return this.#items.length
  }

  /** How long a task takes of late; 0 until one has been measured. */
  get usual(): number {
    return this.#usual ?? 0
  }

  get newestFirst(): boolean {
    return performance.now() < this.#newestFirstUntil
  }

  add(item: Item): void {
    this.#items.push(item)
  }

  remove(item: Item): void {
    const index = this.#items.indexOf(item)
    if (index !== -1) this.#items.splice(index, 1)
  }

  next(): Item | undefined {
    return this.newestFirst ? this.#items.pop() : this.#items.shift()
  }

  /**
   * Someone has given up. Where callers are less patient than the line is long, the oldest is always about to leave, and
   * serving in order would serve nobody. So for a while the newest go first.
   */
  noteGivingUp(timeout: number): void {
    this.#newestFirstUntil = performance.now() + timeout
  }

  measure(took: number): void {
    if (this.#usual === undefined) this.#measuredSince = performance.now() - took
    this.#usual = this.#usual === undefined ? took : this.#usual + (took - this.#usual) * SMOOTHING
  }

  /** How many may wait, if `width` are served at once and each must be done within `timeout`. */
  room(width: number, timeout: number): number {
    const { usual } = this
    if (usual === 0 || performance.now() - this.#measuredSince < timeout * WARM_UP) return Number.POSITIVE_INFINITY
    // The last in line needs its own service time, and some margin on that.
    const longestWait = Math.max(timeout - 2 * usual, (timeout - usual) / 2, 0)
    return Math.floor((longestWait / usual) * width)
  }

  /** Takes out those that would be served last, until no more than `room` wait. */
  trim(room: number): Item[] {
    const excess = this.#items.length - room
    return excess > 0 ? this.#items.splice(this.newestFirst ? 0 : room, excess) : []
  }
}
