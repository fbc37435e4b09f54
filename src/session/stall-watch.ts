import type { Timer } from '../chain/clock.ts'
import { Reason } from '../wire/protocol.ts'
import type { Session } from './session.ts'

const INTERVAL_MS = 1000
export const AFTER_HANG_UP_MS = 30_000

/**
 * Bounds the wait for a peer that does not read or answer. Meanwhile mproxy does not read the other peer either, so it would
 * not even see the broker give up on the client.
 */
export class StallWatch {
  readonly #session: Session
  #timer: Timer | undefined
  #progress = -1
  #since = 0

  constructor(session: Session) {
    this.#session = session
  }

  watch(): void {
    this.#timer ??= this.#session.context.clock.after(INTERVAL_MS, () => this.#check())
  }

  #check(): void {
    const { device, broker, context, terms } = this.#session
    this.#timer = undefined
    const stalled = [device, broker].filter((side) => side.waitsForPeer)
    const progress = stalled.length === 0 ? -1 : stalled.reduce((sum, side) => sum + side.progress, 0)
    const now = context.clock.now()
    if (progress !== this.#progress) this.#since = now
    this.#progress = progress
    if (stalled.length === 0) return
    const silence = now - Math.max(this.#since, device.heardAt)
    if (terms.keepAlive > 0 && silence > 2 * terms.keepAlive * 1000) {
      this.#session.close({
        cause: 'timeout',
        reason: 'stalled for twice the keep-alive',
        code: Reason.keepAliveTimeout,
      })
    } else if ((device.ended || broker.ended) && now - this.#since > AFTER_HANG_UP_MS) {
      this.#session.close({ cause: 'timeout', reason: 'one side hung up, and the other does not read' })
    } else this.watch()
  }

  cancel(): void {
    this.#timer?.cancel()
  }
}
