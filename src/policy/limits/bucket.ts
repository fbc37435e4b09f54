/** Leeway for rounding, so that a timer set for exactly enough tokens finds them. */
const EPSILON = 1e-6
export const LONGEST_SLEEP = 60_000

interface Waiter {
  owed: number
  release(): void
}

/**
 * A token bucket that holds one second's worth. It never lends: a message waits until it is paid for, so one that is
 * given up leaves no debt. Waiters take turns, and a large message pays in parts, so that it holds up no small one.
 */
export class Bucket {
  readonly #burst: number
  #rate: number
  #tokens: number
  #filledAt = performance.now()
  #waiters: Map<object, Waiter> | undefined
  #timer: NodeJS.Timeout | undefined

  /** `rate` is in tokens a second. It holds `burst` tokens, if that is more than a second's. */
  constructor(rate: number, burst = 1) {
    this.#burst = burst
    this.#rate = rate
    this.#tokens = this.#capacity
  }

  get #capacity(): number {
    return Math.max(this.#rate, this.#burst)
  }

  /** Whether a new bucket would do the same. */
  get idle(): boolean {
    this.#fill()
    return !this.#waiters && this.#tokens >= this.#capacity
  }

  /** Undefined where the tokens are there; otherwise resolves once they were. A payer waits for one message at a time. */
  take(cost: number, payer: object): Promise<void> | undefined {
    if (!this.#waiters) {
      this.#fill()
      if (cost <= this.#tokens + EPSILON) {
        this.#tokens -= cost
        return undefined
      }
    }
    return new Promise((release) => {
      this.#waiters ??= new Map()
      this.#waiters.set(payer, { owed: cost, release })
      if (!this.#timer) this.#serve()
    })
  }

  /** Ends the wait of a payer that has left. */
  abandon(payer: object): void {
    const waiter = this.#waiters?.get(payer)
    if (!waiter) return
    this.#waiters?.delete(payer)
    waiter.release()
    this.#serve()
  }

  /** Without a rate, it lets all waiters go, and is of no more use. */
  withRate(rate: number | undefined): Bucket | undefined {
    if (rate === undefined) {
      for (const waiter of this.#waiters?.values() ?? []) waiter.release()
      this.#waiters = undefined
    }
    this.#fill()
    this.#rate = rate ?? this.#rate
    this.#serve()
    return rate === undefined ? undefined : this
  }

  #fill(): void {
    const now = performance.now()
    this.#tokens = Math.min(this.#capacity, this.#tokens + ((now - this.#filledAt) * this.#rate) / 1000)
    this.#filledAt = now
  }

  #serve(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    this.#fill()
    const largestPart = Math.max(this.#rate / 20, 1)
    for (const [payer, waiter] of this.#waiters ?? []) {
      const part = Math.min(waiter.owed, largestPart)
      if (part > this.#tokens + EPSILON) {
        const sleep = Math.ceil(((part - this.#tokens) * 1000) / this.#rate - EPSILON)
        this.#timer = setTimeout(() => this.#serve(), Math.min(sleep, LONGEST_SLEEP)).unref()
        return
      }
      this.#tokens -= part
      waiter.owed -= part
      this.#waiters?.delete(payer)
      if (waiter.owed > EPSILON) this.#waiters?.set(payer, waiter)
      else waiter.release()
    }
    this.#waiters = undefined
  }
}
