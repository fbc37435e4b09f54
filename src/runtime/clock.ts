export interface Timer {
  cancel(): void
}

/** Time, as the chain and the session know it. A test brings its own. */
export interface Clock {
  /** In milliseconds since 1970. */
  now(): number
  after(milliseconds: number, callback: () => void): Timer
  /** Once the promises that are ready have run. */
  soon(callback: () => void): void
}

// Node fires a longer timeout at once.
const LONGEST_TIMEOUT = 2 ** 31 - 1

class SystemTimer implements Timer {
  #timeout: NodeJS.Timeout | undefined

  constructor(milliseconds: number, callback: () => void) {
    this.#wait(milliseconds, callback)
  }

  #wait(milliseconds: number, callback: () => void): void {
    this.#timeout =
      milliseconds > LONGEST_TIMEOUT
        ? setTimeout(() => this.#wait(milliseconds - LONGEST_TIMEOUT, callback), LONGEST_TIMEOUT)
        : setTimeout(callback, Math.max(0, milliseconds))
  }

  cancel(): void {
    clearTimeout(this.#timeout)
  }
}

export const systemClock: Clock = {
  now: () => Date.now(),
  after: (milliseconds, callback) => new SystemTimer(milliseconds, callback),
  soon: (callback) => void setImmediate(callback),
}
