import type { Peer } from '../chain/client.ts'
import type { Denial, RefusalCode } from '../chain/refusal.ts'
import { runInTurns } from '../runtime/steps.ts'
import type { Link } from '../wire/link.ts'
import { type Direction, Reason } from '../wire/protocol.ts'
import { BrokerReader } from './broker-reader.ts'
import { REASON_OF } from './codes.ts'
import type { ConnectionRecorder, Note, SessionContext } from './context.ts'
import { DeviceReader } from './device-reader.ts'
import type { Ending } from './ending.ts'
import { Endpoint } from './endpoint.ts'
import { Events } from './events.ts'
import { Handshake, type HandshakeOwner } from './handshake.ts'
import { Hold, Inbox, type InboxOwner } from './inbox.ts'
import { KeepAlive } from './keep-alive.ts'
import { RateWatch } from './lag.ts'
import { Lifecycle, type Running } from './lifecycle.ts'
import { Pipeline } from './pipeline.ts'
import { Publishes } from './publishes.ts'
import { SessionState } from './state.ts'
import { Subscriptions, type SubscriptionsOwner } from './subscriptions.ts'
import { Takeover } from './takeover.ts'
import { reviewWill } from './will.ts'

/**
 * One device and its connection to the broker, from accept to close. It builds the parts and joins them, each through a small
 * interface. It has no socket, clock or logger of its own.
 */
export class Session extends SessionState implements Running, HandshakeOwner, InboxOwner, SubscriptionsOwner {
  readonly context: SessionContext
  readonly device: Endpoint
  readonly broker: Endpoint
  readonly up: Pipeline
  readonly down: Pipeline
  readonly handshake: Handshake
  readonly publishes: Publishes
  readonly deliveries: Publishes
  readonly subscriptions: Subscriptions
  readonly contender: Takeover
  recorder: ConnectionRecorder | undefined
  readonly #lifecycle: Lifecycle
  #keepAlive: KeepAlive | undefined
  #rateWatch: RateWatch | undefined
  #flushPlanned = false

  constructor(context: SessionContext, peer: Peer) {
    const { clock, traffic } = context
    super(peer, clock.now())
    this.context = context
    this.recorder = context.history?.recorderFor(this)
    const lifecycle = new Lifecycle(this, context)
    const events = new Events(context, this)
    const [fromDevice, fromBroker] = [new Inbox(clock, this), new Inbox(clock, this)]
    this.#lifecycle = lifecycle
    this.device = new Endpoint(fromDevice, fromBroker, traffic.up, lifecycle)
    this.broker = new Endpoint(fromBroker, fromDevice, traffic.down, lifecycle)
    this.device.heardAt = this.acceptedAt
    const up = new Pipeline('up', this.device, this.broker, this, events)
    const down = new Pipeline('down', this.broker, this.device, this, events)
    this.up = up
    this.down = down
    this.handshake = new Handshake(up, down, context, this)
    this.publishes = new Publishes(up, down, context, lifecycle)
    this.deliveries = new Publishes(down, up, context, lifecycle)
    this.subscriptions = new Subscriptions(up, down, context, this)
    this.contender = new Takeover(up, this, context, lifecycle)
    this.device.readWith(new DeviceReader(up, this, context, lifecycle))
    this.broker.readWith(new BrokerReader(down, this, lifecycle))
  }

  serve(link: Link): void {
    this.within(this.context.limits.connectTimeout, () =>
      this.close({ cause: 'timeout', reason: 'no CONNECT in time' }),
    )
    this.device.attach(link)
  }

  get keepAlive(): KeepAlive {
    this.#keepAlive ??= new KeepAlive(this.up, this.context.clock, this.#lifecycle)
    return this.#keepAlive
  }

  /** Whether it waits for something that will come without another packet from the device. */
  get busy(): boolean {
    if (this.identified && this.client.observing > 0) return true
    if (this.closed) return false
    return this.device.inbox.midPacket || this.broker.inbox.midPacket || this.phase.name === 'authorizing'
  }

  opened(received: Buffer, sent: Buffer): void {
    if (this.closed) return
    this.phase = { name: 'open' }
    this.device.inbox.delayed = !this.device.inbox.idle
    this.device.inbox.framer.limit = this.context.limits.maxPacketSize
    this.context.observer.opened(this)
    this.recorder?.opened()
    this.expiryChanged()
    this.down.passAs(received, sent)
    this.up.events.notify('onConnect')
    if (this.will?.revoked) this.keepAlive.guardWill()
    if (this.subscriptions.resume()) this.device.inbox.run(this.subscriptions.review())
    this.device.inbox.free(Hold.handshake)
  }

  pumped(waitsForHook: boolean): void {
    if (this.device.inbox.waitsForHooks && this.open) this.keepAlive.unheard()
    if (!waitsForHook) this.#flush()
    else if (!this.#flushPlanned) {
      // Hooks that are async but quick get through a whole read before this runs, which keeps it at one write.
      this.#flushPlanned = true
      this.context.clock.soon(() => {
        this.#flushPlanned = false
        this.#flush()
      })
    }
    this.#lifecycle.endIfSettled()
    this.moved()
  }

  #flush(): void {
    this.broker.outbox.flush()
    this.device.outbox.flush()
  }

  moved(): void {
    this.contender.check()
  }

  stalled(): void {
    this.#lifecycle.watchStall()
  }

  usesId(id: number): boolean {
    return this.publishes.acknowledgements.uses(id)
  }

  cancelRetries(): void {
    this.publishes.cancel()
    this.subscriptions.cancel()
  }

  cancelTimers(): void {
    this.cancelRetries()
    this.deliveries.cancel()
    this.#keepAlive?.cancel()
    this.#rateWatch?.cancel()
  }

  /** Puts an event in history and in the live taps. */
  note(note: Note): void {
    this.up.events.note(note)
  }

  // After a reload.

  /** Holds the will and the shared subscriptions to the rules in force. It yields where the work can pause. */
  *review(): Generator<undefined> {
    const revoked = this.willIsRevoked()
    if (revoked && this.context.denyAction === 'disconnect') {
      this.close({ cause: 'refused', reason: 'the will is no longer allowed', code: Reason.notAuthorized })
    }
    yield
    yield* this.subscriptions.review()
  }

  willIsRevoked(): boolean {
    const { context } = this
    if (this.will && !this.closed && this.will.revision !== context.chain.revision) {
      this.will.revision = context.chain.revision
      reviewWill(context, this, ({ denial }) => {
        this.up.events.report(denial)
        if (this.open) context.clock.soon(() => this.keepAlive.guardWill())
      })
    }
    return this.will?.revoked === true
  }

  // What hooks can set off.

  shadowed(denial: Denial): void {
    if (!this.closed) this.up.events.report(denial, denial.action === 'receive' ? 'down' : 'up')
  }

  observersLag(lagging: boolean): void {
    for (const { inbox } of [this.device, this.broker]) {
      if (lagging) inbox.hold(Hold.observers)
      else inbox.free(Hold.observers)
    }
  }

  waitsForRate(waiting: boolean): void {
    if (this.closed) return
    this.#rateWatch ??= new RateWatch(this.up.events, this.context.clock)
    this.#rateWatch.set(waiting)
  }

  grantsChanged(): void {
    if (!this.open || !(this.will || this.subscriptions.hasShared)) return
    if (this.will) this.will.revision = -1
    // Not from inside the hook that set them, which the review may ask.
    this.context.clock.soon(() => void runInTurns(this.review()))
  }

  expiryChanged(): void {
    if (!this.open) return
    const { expiresAt } = this.client
    this.within(expiresAt === undefined ? undefined : expiresAt - this.context.clock.now(), () =>
      this.close({ cause: 'expired', reason: 'the credentials have expired', code: Reason.notAuthorized }),
    )
  }

  disconnect(reason: string, code?: RefusalCode): void {
    this.close({ cause: 'kicked', reason, code: code ? REASON_OF[code] : Reason.administrative })
  }

  // The ways to end.

  within(milliseconds?: number, otherwise?: () => void): void {
    this.#lifecycle.within(milliseconds, otherwise)
  }

  expel(denial: Denial): void {
    this.#lifecycle.expel(denial)
  }

  leaveWithSender(direction: Direction, denial: Denial): void {
    this.#lifecycle.leaveWithSender(direction, denial)
  }

  /** Its certificate is no longer valid. */
  revoke(reason: string, cause: 'kicked' | 'expired' = 'kicked'): void {
    this.close({ cause, reason, code: Reason.notAuthorized })
  }

  /** Ends it for a shutdown, once nothing is in flight. */
  drain(discardWill: boolean): void {
    this.#lifecycle.drain(discardWill)
  }

  close(ending: Ending): void {
    this.#lifecycle.close(ending)
  }

  /** Gives up on what is still unsent. */
  destroy(): void {
    this.device.link?.destroy()
    this.broker.link?.destroy()
  }
}
