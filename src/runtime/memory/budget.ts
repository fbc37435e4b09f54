/** A holder that receives less than this share of its reservation between two checks is slow. */
const LEAST_PROGRESS = 1 / 8

export interface Claimant {
  /** The bytes that it has received so far. It only grows. */
  readonly progress: number
  /** Whether it is held up by another budget, and so is not to blame for being slow. */
  readonly waiting: boolean
  /** Set when the process had no time to read all that it sent, which excuses it from one check. */
  deferred: boolean
  /** A reservation that had to wait has been made. */
  granted(): void
}

interface Reservation {
  size: number
  /** The holder's progress at the last check. */
  checked: number | undefined
}

/**
 * Memory that connections reserve, first come, first served. While some wait, a slow holder's reservation is cancelled: it
 * goes on uncounted, so that nobody waits for another's network.
 */
export class Budget {
  readonly #size: number
  readonly #checkEveryMs: number
  readonly #holders = new Map<Claimant, Reservation>()
  readonly #queue = new Map<Claimant, number>()
  #reserved = 0
  #timer: NodeJS.Timeout | undefined

  constructor(size: number, checkEveryMs: number) {
    this.#size = size
    this.#checkEveryMs = checkEveryMs
  }

  get exhausted(): boolean {
    return this.#queue.size > 0
  }

  /** Returns false if the claimant has to wait for `granted`. */
  reserve(claimant: Claimant, size: number): boolean {
    if (!this.exhausted && this.#take(claimant, size)) return true
    this.#queue.set(claimant, size)
    this.#timer ??= setInterval(() => this.#cancelSlow(), this.#checkEveryMs).unref()
    return false
  }

  /** Gives up a reservation, or a place in the queue. */
  release(claimant: Claimant): void {
    this.#reserved -= this.#holders.get(claimant)?.size ?? 0
    this.#holders.delete(claimant)
    this.#queue.delete(claimant)
    for (const [next, size] of this.#queue) {
      if (!this.#take(next, size)) return
      this.#queue.delete(next)
      next.granted()
    }
    clearInterval(this.#timer)
    this.#timer = undefined
  }

  #take(claimant: Claimant, size: number): boolean {
    // What is larger than the whole budget goes alone.
    if (this.#reserved > 0 && this.#reserved + size > this.#size) return false
    this.#reserved += size
    this.#holders.set(claimant, { size, checked: undefined })
    return true
  }

  #cancelSlow(): void {
    for (const [holder, reservation] of [...this.#holders]) {
      const { size, checked } = reservation
      reservation.checked = holder.waiting ? undefined : holder.progress
      const excused = holder.waiting || holder.deferred
      holder.deferred = false
      if (checked === undefined || excused) continue
      if (holder.progress - checked < size * LEAST_PROGRESS) this.release(holder)
    }
  }
}
