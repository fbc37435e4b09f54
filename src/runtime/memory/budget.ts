/** A holder that receives less than this share of its reservation between two judgements is slow. */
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
  /** Called at each check while it is in the queue. */
  stillWaiting(): void
  /** It is receiving nothing. Returns whether it can do without its reservation, and will ask again when more comes. */
  suspend(): boolean
}

interface Reservation {
  size: number
  /** The holder's progress at the last check, or undefined if that check did not count. */
  checked: number | undefined
  /** Its progress when its speed was last judged, and the checks that have counted since. */
  judged: number
  checks: number
}

/**
 * Memory that connections reserve, first come, first served. While some wait, a slow holder's reservation is cancelled: it
 * goes on uncounted, so that nobody waits for another's network.
 */
export class Budget {
  readonly #size: number
  readonly #checkEveryMs: number
  readonly #checksPerJudgement: number
  readonly #holders = new Map<Claimant, Reservation>()
  readonly #queue = new Map<Claimant, number>()
  #reserved = 0
  #timer: NodeJS.Timeout | undefined

  /** A holder's speed is judged at every so many checks. At the checks between, only a silent one gives way. */
  constructor(size: number, checkEveryMs: number, checksPerJudgement = 1) {
    this.#size = size
    this.#checkEveryMs = checkEveryMs
    this.#checksPerJudgement = checksPerJudgement
  }

  get exhausted(): boolean {
    return this.#queue.size > 0
  }

  /** Returns false if the claimant has to wait for `granted`. */
  reserve(claimant: Claimant, size: number): boolean {
    if (!this.exhausted && this.#take(claimant, size)) return true
    this.#queue.set(claimant, size)
    this.#timer ??= setInterval(() => this.#check(), this.#checkEveryMs).unref()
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
    this.#holders.set(claimant, { size, checked: undefined, judged: claimant.progress, checks: 0 })
    return true
  }

  #check(): void {
    for (const [holder, reservation] of [...this.#holders]) this.#checkHolder(holder, reservation)
    for (const claimant of [...this.#queue.keys()]) claimant.stillWaiting()
  }

  #checkHolder(holder: Claimant, reservation: Reservation): void {
    const { size, checked, judged } = reservation
    const { progress, waiting, deferred } = holder
    reservation.checked = waiting ? undefined : progress
    holder.deferred = false
    if (checked === undefined || waiting || deferred) {
      Object.assign(reservation, { judged: progress, checks: 0 })
    } else if (++reservation.checks === this.#checksPerJudgement) {
      Object.assign(reservation, { judged: progress, checks: 0 })
      if (progress - judged < size * LEAST_PROGRESS) this.release(holder)
    } else if (progress === checked && holder.suspend()) this.release(holder)
  }
}
