import type { Timer } from '../chain/clock.ts'
import { PING } from '../wire/replies.ts'
import type { Session } from './session.ts'

// A ping is at most two of these late, which the half again that a broker allows [MQTT-3.1.2-22] covers.
const SHARE_OF_KEEP_ALIVE = 1 / 5

/**
 * Pings the broker for a device that is active, but whose packets do not reach it: they are refused, wait for a hook, or
 * are not whole yet. A device that is silent gets no such help, so the broker still times it out.
 */
export class KeepAlive {
  readonly #session: Session
  #timer: Timer | undefined
  #writesWhenUnheard = 0
  #owedResponses = 0

  constructor(session: Session) {
    this.#session = session
  }

  unheard(): void {
    const { broker, context, terms } = this.#session
    const { writes } = broker
    this.#writesWhenUnheard = writes
    this.#timer ??= context.clock.after(terms.keepAlive * 1000 * SHARE_OF_KEEP_ALIVE, () => this.#check(writes))
  }

  #check(writesAtStart: number): void {
    const { broker, device } = this.#session
    this.#timer = undefined
    if (broker.writes === writesAtStart && !device.waitsForPeer) {
      this.#owedResponses++
      broker.reply(PING)
      broker.flush()
    }
    const stillUnheard = broker.writes === this.#writesWhenUnheard && !device.waitsForPeer
    if (stillUnheard || device.waitsForHooks) device.keepBrokerAlive()
  }

  /** Whether a PINGRESP answers a ping of ours. */
  claimResponse(): boolean {
    if (this.#owedResponses === 0) return false
    this.#owedResponses--
    return true
  }

  cancel(): void {
    this.#timer?.cancel()
  }
}
