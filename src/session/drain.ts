import type { Timer } from '../chain/clock.ts'
import { Reason } from '../wire/protocol.ts'
import type { Ending } from './ending.ts'
import type { Session } from './session.ts'

const WITHHOLD_AFTER_MS = 1000
/** The longest that a session takes to drain. */
const DRAIN_GRACE_MS = 3000

export const shutdownEnding = (discardWill: boolean): Ending => ({
  cause: 'shutdown',
  reason: 'the proxy is shutting down',
  code: Reason.shuttingDown,
  discardWill,
})

/**
 * Ends a session at the first moment when nothing is in flight. A busy one may have no such moment. So after a while its new
 * QoS 1 and 2 publishes are neither passed on nor acknowledged, which leaves them with their sender, to be sent again.
 */
export class Drain {
  readonly #session: Session
  readonly #ending: Ending
  #timer: Timer

  constructor(session: Session, discardWill: boolean) {
    const { clock } = session.context
    this.#session = session
    this.#ending = shutdownEnding(discardWill)
    this.#timer = clock.after(WITHHOLD_AFTER_MS, () => {
      session.withholding = true
      this.#timer = clock.after(DRAIN_GRACE_MS - WITHHOLD_AFTER_MS, () => session.close(this.#ending))
    })
  }

  endIfSettled(): void {
    const { device, broker, subscriptions } = this.#session
    const settled = device.quiet && broker.quiet && device.publishes.idle && broker.publishes.idle && subscriptions.idle
    if (settled) this.#session.close(this.#ending)
  }

  cancel(): void {
    this.#timer.cancel()
  }
}
