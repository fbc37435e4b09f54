/**
 * Says whether an answer may still be used. A timer ends it, so that a packet need not read the clock, and many answers
 * share one.
 */
export interface Lease {
  valid: boolean
}

export const FOREVER: Lease = { valid: true }
export const NEVER: Lease = { valid: false }

/** An answer may lose this share of its lifetime, by getting a lease that is not quite new. */
const SHARING = 1 / 16

export class Leases {
  readonly #lifetime: number
  #latest = NEVER
  #sharedUntil = 0

  /** `lifetime` is in milliseconds. */
  constructor(lifetime: number) {
    this.#lifetime = lifetime
  }

  take(): Lease {
    const now = performance.now()
    if (this.#lifetime === 0 || (this.#latest.valid && now < this.#sharedUntil)) return this.#latest
    const lease = { valid: true }
    setTimeout(() => {
      lease.valid = false
    }, this.#lifetime).unref()
    this.#latest = lease
    this.#sharedUntil = now + this.#lifetime * SHARING
    return lease
  }
}
