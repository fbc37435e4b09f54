import type { Clock, Timer } from '../runtime/clock.ts'
import type { Endpoint } from './endpoint.ts'
import type { Pipeline } from './pipeline.ts'
import type { SessionState } from './state.ts'

/** How long the broker gets to show that it has read everything. */
const CONFIRM_MS = 2000
/** More than this within one round is a backlog that is still coming in, not a device that is still talking. */
const BACKLOG_BYTES = 16_384

export interface HandoverOwner {
  /** Pings the broker, and calls back at its answer. */
  ping(answered: () => void): void
  /** The device has gone, so its deliveries are left with the broker for the next connection. */
  stopDelivering(): void
  willIsRevoked(): boolean
  /** Ends the session without its will, which a takeover would publish. */
  discardWill(): void
}

/**
 * Finds the moment at which the broker has read all that a connection sent, so that the device's next CONNECT may follow.
 * Having written it is not enough: a broker reads its sockets in any order, and drops the old one's rest at a takeover.
 */
export class Handover {
  done = false
  readonly #clock: Clock
  readonly #state: SessionState
  readonly #device: Endpoint
  readonly #broker: Endpoint
  readonly #owner: HandoverOwner
  readonly #onDone: () => void
  #step: 'starting' | 'passing' | 'pinged' | 'closing' | 'cancelled' = 'starting'
  /** The device's bytes that this round waits for. */
  #mark = 0
  #lastRound = false
  #timer: Timer | undefined

  constructor({ state, sender, receiver }: Pipeline, clock: Clock, owner: HandoverOwner, onDone: () => void) {
    this.#clock = clock
    this.#state = state
    this.#device = sender
    this.#broker = receiver
    this.#owner = owner
    this.#onDone = onDone
  }

  /** To be called whenever the session has moved. */
  check(): void {
    if (this.done || this.#step === 'closing' || this.#step === 'cancelled') return
    const { phase } = this.#state
    const { inbox, bytes } = this.#device
    if (phase.name === 'closed' || (phase.name === 'open' && phase.left)) {
      // The broker closes its side when it has read to the end, and the session then leaves the line.
      this.#step = 'closing'
      this.#within(() => this.#finish())
      this.#owner.stopDelivering()
    } else if (phase.name !== 'open') {
      // An AUTH exchange shows that the broker has the CONNECT, and a stranger could draw it out.
      if (phase.name === 'awaiting-connack' && this.#broker.bytes > 0) this.#finish()
    } else if (this.#step === 'starting') {
      if (inbox.idle && !inbox.delayed && !inbox.ended) this.#passed()
      else this.#beginRound()
    } else if (this.#step === 'passing' && !inbox.ended && !inbox.finished) {
      const taken = bytes - inbox.framer.backlog
      if (taken === this.#mark ? !inbox.midPacket : taken > this.#mark) this.#ping()
    }
  }

  cancel(): void {
    this.#step = 'cancelled'
    this.#timer?.cancel()
  }

  #beginRound(): void {
    this.#step = 'passing'
    this.#mark = this.#device.bytes
    this.check()
  }

  #ping(): void {
    this.#step = 'pinged'
    const mark = this.#mark
    const endRound = (): void => {
      if (this.#step !== 'pinged' || this.#mark !== mark || this.done) return
      this.#timer?.cancel()
      const more = this.#device.bytes - mark
      const again = more > BACKLOG_BYTES || (more > 0 && !this.#lastRound) || this.#device.inbox.ended
      this.#lastRound = more <= BACKLOG_BYTES
      if (again) this.#beginRound()
      else this.#passed()
    }
    this.#within(endRound)
    this.#owner.ping(endRound)
  }

  #passed(): void {
    if (this.#owner.willIsRevoked()) this.#owner.discardWill()
    else {
      this.#broker.outbox.flush()
      this.#finish()
    }
  }

  #within(otherwise: () => void): void {
    this.#timer?.cancel()
    this.#timer = this.#clock.after(CONFIRM_MS, otherwise)
  }

  #finish(): void {
    if (this.done || this.#step === 'cancelled') return
    this.done = true
    this.#onDone()
  }
}
