import type { Clock, Timer } from '../runtime/clock.ts'

/** How long a packet that got a "not now" is asked about again. */
const RETRY_FOR_MS = 3000
const FIRST_PAUSE_MS = 50
const LONGEST_PAUSE_MS = 800

/** The pauses between the tries of one packet. They grow, so that a service that is coming back is not run over. */
export class Retry {
  readonly #clock: Clock
  readonly #until: number
  #pause = FIRST_PAUSE_MS
  #timer: Timer | undefined

  constructor(clock: Clock) {
    this.#clock = clock
    this.#until = clock.now() + RETRY_FOR_MS
  }

  /** Resolves when it is time to ask again. Undefined once it is time to give up. */
  pause(): Promise<void> | undefined {
    const pause = Math.min(this.#pause, this.#until - this.#clock.now())
    if (pause <= 0) return undefined
    this.#pause = Math.min(2 * this.#pause, LONGEST_PAUSE_MS)
    return new Promise((resolve) => {
      this.#timer = this.#clock.after(pause, resolve)
    })
  }

  cancel(): void {
    this.#timer?.cancel()
  }
}
