import type { Clock, Timer } from '../runtime/clock.ts'
import { Reason } from '../wire/protocol.ts'
import { PING_RESPONSE } from '../wire/replies.ts'
import type { Closer } from './ending.ts'
import { AFTER_HANG_UP_MS } from './hang-up.ts'
import { ReadWatch } from './lag.ts'
import type { Pipeline } from './pipeline.ts'

const INTERVAL_MS = 1000
/** How long a device's socket goes unread before mproxy writes to it, to learn whether anyone is still there. */
const PROBE_AFTER_MS = 20_000
/** How long it takes for a write to a closed connection to be known to have failed. */
const PROBE_TAKES_MS = 4000

export interface StallOwner extends Pick<Closer, 'close'> {
  /** The device has hung up, no earlier than this time. */
  deviceGone(time: number): void
}

/**
 * Bounds the wait for a peer that does not read or answer, and looks out for a device that hangs up while its socket is not
 * being read. Neither would be noticed otherwise, since the end of a stream comes behind all its data.
 */
export class StallWatch {
  readonly #down: Pipeline
  readonly #clock: Clock
  readonly #owner: StallOwner
  readonly #reading: ReadWatch
  #timer: Timer | undefined
  #progress = -1
  #since = 0
  /** While the device is not read: when it was last known to be there, and when it was last written to for that. */
  #seenAt: number | undefined
  #probedAt: number | undefined

  constructor(down: Pipeline, clock: Clock, owner: StallOwner) {
    this.#down = down
    this.#clock = clock
    this.#owner = owner
    this.#reading = new ReadWatch(down.events)
  }

  watch(): void {
    if (this.#down.receiver.inbox.paused) this.#seenAt ??= this.#clock.now()
    this.#timer ??= this.#clock.after(INTERVAL_MS, () => {
      this.#timer = undefined
      const { inbox } = this.#down.sender
      this.#reading.tick(inbox.waitsForPeer, inbox.progress)
      const unread = this.#checkUnread()
      if ((this.#checkStall() || unread) && !this.#down.state.closed) this.watch()
    })
  }

  /** Returns whether the device is still unread. */
  #checkUnread(): boolean {
    const { receiver: device, state } = this.#down
    const now = this.#clock.now()
    if (!device.inbox.paused || this.#seenAt === undefined) {
      this.#seenAt = this.#probedAt = undefined
      return false
    }
    if (device.link?.peerGone?.()) this.#owner.deviceGone(this.#seenAt)
    else if (this.#probedAt !== undefined) {
      if (now - this.#probedAt >= PROBE_TAKES_MS) [this.#seenAt, this.#probedAt] = [this.#probedAt, undefined]
    } else if (state.open && now - this.#seenAt >= PROBE_AFTER_MS && !device.inbox.ended) {
      // The one packet that means nothing to a client which did not ask for it.
      this.#probedAt = now
      this.#down.send(PING_RESPONSE)
      device.outbox.flush()
    }
    return true
  }

  /** Returns whether a peer is still waited for. */
  #checkStall(): boolean {
    const { receiver: device, sender: broker, state } = this.#down
    const stalled = [device.inbox, broker.inbox].filter((inbox) => inbox.waitsForPeer)
    const progress = stalled.length === 0 ? -1 : stalled.reduce((sum, inbox) => sum + inbox.progress, 0)
    const now = this.#clock.now()
    if (progress !== this.#progress) this.#since = now
    this.#progress = progress
    if (stalled.length === 0) return false
    const { keepAlive } = state.terms
    if (keepAlive > 0 && now - Math.max(this.#since, device.heardAt) > 2 * keepAlive * 1000) {
      this.#owner.close({ cause: 'timeout', reason: 'stalled for twice the keep-alive', code: Reason.keepAliveTimeout })
    } else if (broker.inbox.ended && now - this.#since > AFTER_HANG_UP_MS) {
      this.#owner.close({ cause: 'timeout', reason: 'one side hung up, and the other does not read' })
    }
    return true
  }

  cancel(): void {
    this.#timer?.cancel()
  }
}
