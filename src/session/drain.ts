import type { Clock, Timer } from '../runtime/clock.ts'
import { Reason } from '../wire/protocol.ts'
import type { Closer, Ending } from './ending.ts'

const WITHHOLD_AFTER_MS = 1000
/** The longest that a session takes to drain. */
const DRAIN_GRACE_MS = 3000

export const shutdownEnding = (discardWill: boolean): Ending => ({
  cause: 'shutdown',
  reason: 'the proxy is shutting down',
  code: Reason.shuttingDown,
  discardWill,
})

export interface DrainOwner extends Pick<Closer, 'close'> {
  /** From now on, new QoS 1 and 2 publishes are neither passed on nor acknowledged. */
  withhold(): void
}

/**
 * Ends a session at the first moment when nothing is in flight. A busy one may have no such moment. So after a while its new
 * QoS 1 and 2 publishes are withheld, which leaves them with their sender, to be sent again.
 */
export class Drain {
  readonly #owner: DrainOwner
  readonly ending: Ending
  readonly #isSettled: () => boolean
  #timer: Timer

  constructor(clock: Clock, owner: DrainOwner, ending: Ending, isSettled: () => boolean) {
    this.#owner = owner
    this.ending = ending
    this.#isSettled = isSettled
    this.#timer = clock.after(WITHHOLD_AFTER_MS, () => {
      owner.withhold()
      this.#timer = clock.after(DRAIN_GRACE_MS - WITHHOLD_AFTER_MS, () => owner.close(ending))
    })
  }

  endIfSettled(): void {
    if (this.#isSettled()) this.#owner.close(this.ending)
  }

  cancel(): void {
    this.#timer.cancel()
  }
}
