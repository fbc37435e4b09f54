import type { Clock, Timer } from '../runtime/clock.ts'
import { Reason } from '../wire/protocol.ts'
import { PING } from '../wire/replies.ts'
import type { Closer } from './ending.ts'
import type { Pipeline } from './pipeline.ts'

// A ping is at most two of these late, which the half again that a broker allows [MQTT-3.1.2-22] covers.
const SHARE_OF_KEEP_ALIVE = 1 / 5
const ALLOWED_SILENCE = 1.5
const MOST_UNANSWERED = 10_000

/**
 * mproxy's own pings. It pings the broker for a device that is active, but whose packets do not reach it: they are refused,
 * wait for a hook, or are not whole yet. A device that is silent gets no such help, so the broker still times it out.
 */
export class KeepAlive {
  readonly #up: Pipeline
  readonly #clock: Clock
  readonly #closer: Pick<Closer, 'close'>
  #timer: Timer | undefined
  #guard: Timer | undefined
  #writesWhenUnheard = 0
  #sent = 0
  #answered = 0
  /** For each ping of ours that is unanswered: its place among all pings, and whom to tell. */
  #own: { place: number; answered: (() => void) | undefined }[] | undefined

  constructor(up: Pipeline, clock: Clock, closer: Pick<Closer, 'close'>) {
    this.#up = up
    this.#clock = clock
    this.#closer = closer
  }

  get #interval(): number {
    const { state, sender } = this.#up
    return state.open && !sender.inbox.finished ? state.terms.keepAlive * 1000 * SHARE_OF_KEEP_ALIVE : 0
  }

  /** The device has been active, and the broker has heard nothing of it. */
  unheard(): void {
    const interval = this.#interval
    if (interval === 0) return
    const { writes } = this.#up.receiver.outbox
    this.#writesWhenUnheard = writes
    this.#timer ??= this.#clock.after(interval, () => this.#check(writes))
  }

  #check(writesAtStart: number): void {
    const { inbox } = this.#up.sender
    const { outbox } = this.#up.receiver
    this.#timer = undefined
    if (outbox.writes === writesAtStart && !inbox.waitsForPeer) this.ping()
    const stillUnheard = outbox.writes === this.#writesWhenUnheard && !inbox.waitsForPeer
    if (stillUnheard || inbox.waitsForHooks) this.unheard()
  }

  /** While the will is revoked, mproxy times the device out itself: if the broker did, it would publish the will. */
  guardWill(): void {
    const { state, sender } = this.#up
    const interval = this.#interval
    this.#guard?.cancel()
    if (interval === 0 || !state.will?.revoked) return
    const silence = this.#clock.now() - sender.heardAt
    const left = ALLOWED_SILENCE * state.terms.keepAlive * 1000 - silence
    if (left <= 0 && sender.inbox.idle) {
      this.#closer.close({ cause: 'timeout', reason: 'the keep-alive has run out', code: Reason.keepAliveTimeout })
      return
    }
    if (silence >= 2 * interval && !sender.inbox.waitsForPeer) this.ping()
    this.#guard = this.#clock.after(left > 0 ? Math.min(left, 2 * interval) : interval, () => this.guardWill())
  }

  ping(answered?: () => void): void {
    this.#own ??= []
    // A broker that answers no ping is owed no list of them.
    if (this.#own.length === MOST_UNANSWERED) return
    this.#own.push({ place: ++this.#sent, answered })
    this.#up.send(PING)
    this.#up.receiver.outbox.flush()
  }

  /** The device's own PINGREQ has been passed on. */
  devicePinged(): void {
    this.#sent++
  }

  /** Takes a PINGRESP. Returns whether it answers a ping of ours. */
  claimResponse(): boolean {
    if (this.#answered < this.#sent) this.#answered++
    if (this.#own?.[0]?.place !== this.#answered) return false
    this.#own.shift()?.answered?.()
    return true
  }

  cancel(): void {
    this.#timer?.cancel()
    this.#guard?.cancel()
  }
}
