import type { Peer } from '../chain/client.ts'
import type { ClientHost, ClientRecord } from '../chain/client-record.ts'
import type { Timer } from '../chain/clock.ts'
import type { EventPhase } from '../chain/hook.ts'
import type { Denial, RefusalCode } from '../chain/refusal.ts'
import type { Link } from '../wire/link.ts'
import { Reason, type Version } from '../wire/protocol.ts'
import { GOODBYE } from '../wire/replies.ts'
import { BrokerSide } from './broker-side.ts'
import { REASON_OF } from './codes.ts'
import type { SessionContext } from './context.ts'
import { brokerUnavailable } from './denials.ts'
import { DeviceSide } from './device-side.ts'
import { Drain, shutdownEnding } from './drain.ts'
import type { Ending } from './ending.ts'
import { Hold, type Side } from './side.ts'
import { AFTER_HANG_UP_MS, StallWatch } from './stall-watch.ts'
import { Subscriptions } from './subscriptions.ts'
import type { StandingWill } from './will.ts'

export type Phase =
  | { name: 'awaiting-connect' }
  | { name: 'authorizing'; connect: Buffer }
  | { name: 'awaiting-connack'; gaveNoId: boolean }
  /** The broker has accepted, and `authSession` is being asked. */
  | { name: 'accepted' }
  /** `left`: the device has gone, and the broker's last answers are awaited, until `patience` ends. */
  | { name: 'open'; left?: Ending; patience?: Timer }
  | { name: 'closed'; hooksTold: boolean }

/** What was settled in the handshake. */
export interface Terms {
  /** In seconds. */
  keepAlive: number
  prefix: string
  problemInformation: boolean
  sessionPresent: boolean
}

/** One device and its connection to the broker, from accept to close. It has no socket, clock or logger of its own. */
export class Session implements ClientHost {
  readonly context: SessionContext
  readonly peer: Peer
  readonly device: DeviceSide
  readonly broker: BrokerSide
  readonly subscriptions: Subscriptions = new Subscriptions(this)
  readonly terms: Terms = { keepAlive: 0, prefix: '', problemInformation: true, sessionPresent: false }
  readonly acceptedAt: number
  phase: Phase = { name: 'awaiting-connect' }
  /** Until a CONNECT names one, the version whose refusals every client can read. */
  version: Version = 4
  will: StandingWill | undefined
  refusals = 0
  /** See `Drain`. */
  withholding = false
  #client: ClientRecord | undefined
  /** The handshake's time limit, and later the expiry of the credentials. */
  #deadline: Timer | undefined
  #stallWatch: StallWatch | undefined
  #drain: Drain | undefined
  #flushPlanned = false

  constructor(context: SessionContext, peer: Peer) {
    this.context = context
    this.peer = peer
    this.acceptedAt = context.clock.now()
    this.device = new DeviceSide(this)
    this.broker = new BrokerSide(this)
  }

  serve(link: Link): void {
    this.#within(this.context.limits.connectTimeout, () =>
      this.close({ cause: 'timeout', reason: 'no CONNECT in time' }),
    )
    this.device.attach(link)
  }

  get open(): boolean {
    return this.phase.name === 'open'
  }

  get closed(): boolean {
    return this.phase.name === 'closed'
  }

  /** Whether a CONNECT has been read, and so there is a `client`. */
  get identified(): boolean {
    return this.#client !== undefined
  }

  get client(): ClientRecord {
    if (!this.#client) throw new Error('the session has no client before its CONNECT')
    return this.#client
  }

  get watched(): boolean {
    return this.context.tap !== undefined || this.context.chain.steps.onPacket.length > 0
  }

  #within(milliseconds: number | undefined, otherwise?: () => void): void {
    this.#deadline?.cancel()
    this.#deadline =
      milliseconds === undefined || !otherwise ? undefined : this.context.clock.after(milliseconds, otherwise)
  }

  // The steps of the handshake.

  authorizing(client: ClientRecord, connect: Buffer): void {
    this.#client = client
    this.phase = { name: 'authorizing', connect }
    // Each hook has its own time limit.
    this.#within(undefined)
  }

  dialing(gaveNoId: boolean): void {
    this.phase = { name: 'awaiting-connack', gaveNoId }
    this.#within(this.context.limits.connectTimeout, () => {
      const error = new Error('no CONNACK in time')
      if (!this.broker.linked) this.context.observer.dialFailed(this, error)
      this.refuseConnect(brokerUnavailable(error.message))
    })
  }

  /** Returns whether the device has yet to be told its id. */
  accepted(): boolean {
    const owesId = this.phase.name === 'awaiting-connack' && this.phase.gaveNoId
    if (!this.closed) this.phase = { name: 'accepted' }
    this.#within(undefined)
    return owesId
  }

  opened(received: Buffer, sent: Buffer): void {
    if (this.closed) return
    this.phase = { name: 'open' }
    this.device.framer.limit = this.context.limits.maxPacketSize
    this.context.observer.opened(this)
    this.expiryChanged()
    this.broker.passAs(received, sent)
    this.notify('onConnect')
    this.device.free(Hold.handshake)
  }

  // While it is open.

  /** A side has handled what it could. */
  pumped(waitsForHook: boolean): void {
    if (this.device.waitsForHooks) this.device.keepBrokerAlive()
    if (!waitsForHook) this.#flush()
    else if (!this.#flushPlanned) {
      // Hooks that are async but quick get through a whole read before this runs, which keeps it at one write.
      this.#flushPlanned = true
      this.context.clock.soon(() => {
        this.#flushPlanned = false
        this.#flush()
      })
    }
    this.#drain?.endIfSettled()
  }

  #flush(): void {
    this.broker.flush()
    this.device.flush()
  }

  watchStall(): void {
    if (this.closed) return
    this.#stallWatch ??= new StallWatch(this)
    this.#stallWatch.watch()
  }

  notify(phase: EventPhase, subject?: unknown, size = 0): void {
    const { chain } = this.context
    chain.notify(chain.steps[phase], this.client, subject, undefined, size)
  }

  /** `side` is that of the packet which the tap is to show it with. */
  report(denial: Denial, side?: Side): void {
    if (side && this.context.tap) {
      side.denials ??= []
      side.denials.push(denial)
    }
    this.context.observer.denied(this, denial)
    if (denial.shadow) return
    this.refusals++
    this.notify('onDeny', denial)
  }

  shadowed(denial: Denial): void {
    if (!this.closed) this.report(denial, denial.action === 'receive' ? this.broker : this.device)
  }

  observersLag(lagging: boolean): void {
    for (const side of [this.device, this.broker]) {
      if (lagging) side.hold(Hold.observers)
      else side.free(Hold.observers)
    }
  }

  expiryChanged(): void {
    if (!this.open) return
    const { expiresAt } = this.client
    this.#within(expiresAt === undefined ? undefined : expiresAt - this.context.clock.now(), () =>
      this.close({ cause: 'expired', reason: 'the credentials have expired', code: Reason.notAuthorized }),
    )
  }

  // The ways to end.

  refuseConnect(refused: Denial): void {
    if (this.closed) return
    this.report(refused, this.phase.name === 'authorizing' ? this.device : this.broker)
    const cause = refused.by === 'broker' && refused.code === 'unavailable' ? 'broker' : 'refused'
    this.close({ cause, reason: refused.reason, code: REASON_OF[refused.code] })
  }

  /** What a refusal costs under `denyAction: disconnect`. */
  expel({ reason }: Denial): void {
    this.close({ cause: 'refused', reason, code: Reason.notAuthorized })
  }

  disconnect(reason: string, code?: RefusalCode): void {
    this.close({ cause: 'kicked', reason, code: code ? REASON_OF[code] : Reason.administrative })
  }

  /** Its certificate is no longer valid. */
  revoke(reason: string): void {
    this.disconnect(reason, 'not-authorized')
  }

  /** Ends it once nothing is in flight. */
  drain(discardWill: boolean): void {
    if (!this.open) this.close(shutdownEnding(discardWill))
    else if (!this.#drain) {
      this.#drain = new Drain(this, discardWill)
      this.#drain.endIfSettled()
    }
  }

  /** The device has sent its last packet. The broker still answers what came before, then closes, which ends the session. */
  deviceLeft(ending: Ending): void {
    if (this.phase.name !== 'open') {
      this.close(ending)
      return
    }
    // Without a limit, deliveries that nobody will get could each wait out a hook's timeout, for hours.
    const patience = this.context.clock.after(AFTER_HANG_UP_MS, () => this.close(ending))
    this.phase = { name: 'open', left: ending, patience }
    this.device.finish()
    this.device.keepAlive?.cancel()
    this.#leaveBroker(false)
  }

  #leaveBroker(discardWill: boolean): void {
    if (this.will && (discardWill || this.will.revoked)) this.broker.reply(GOODBYE)
    this.will = undefined
    this.broker.endLink()
  }

  close(given: Ending): void {
    const { phase, device, broker } = this
    if (phase.name === 'closed') return
    const wasOpen = phase.name === 'open'
    const ending = (wasOpen && phase.left) || given
    const closed: Phase = { name: 'closed', hooksTold: false }
    this.phase = closed
    if (this.#client) this.#client.ended = true
    for (const timed of [this.#deadline, this.#stallWatch, this.#drain, device.keepAlive]) timed?.cancel()
    if (wasOpen) phase.patience?.cancel()
    this.#drain = undefined
    device.finish()
    broker.finish()
    if (phase.name === 'authorizing') device.trace(phase.connect, undefined)
    device.sayWhy(ending, wasOpen)
    device.endLink()
    // A device that was never told that it is connected leaves no will.
    this.#leaveBroker(!wasOpen || ending.discardWill === true)
    this.context.observer.ended(this, ending, wasOpen)
    this.context.tap?.ended(this, ending)
    // A hook may have called for this. The hooks after it get the event at hand first, so that these two come last.
    queueMicrotask(() => {
      if (wasOpen) this.notify('onDisconnect', ending.reason)
      if (this.#client) this.notify('onEnd')
      closed.hooksTold = true
      this.linkClosed()
    })
  }

  /** Gives up on what is still unsent. */
  destroy(): void {
    this.device.destroyLink()
    this.broker.destroyLink()
  }

  linkClosed(): void {
    const { phase, device, broker } = this
    if (phase.name === 'closed' && phase.hooksTold && !device.linked && !broker.linked)
      this.context.observer.released(this)
  }
}
