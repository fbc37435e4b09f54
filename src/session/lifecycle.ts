import type { Denial } from '../chain/refusal.ts'
import type { Timer } from '../runtime/clock.ts'
import { type Direction, PUBLISH, Reason } from '../wire/protocol.ts'
import { encodeConnack, encodeDisconnect, GOODBYE } from '../wire/replies.ts'
import { connackCode, disconnectCode } from './codes.ts'
import type { SessionContext, SessionView } from './context.ts'
import { Drain, type DrainOwner, shutdownEnding } from './drain.ts'
import type { Closer, Ending } from './ending.ts'
import type { Endpoint, EndpointOwner } from './endpoint.ts'
import type { Handlers } from './handlers.ts'
import { HangUp, type HangUpOwner } from './hang-up.ts'
import type { Pipeline } from './pipeline.ts'
import { type StallOwner, StallWatch } from './stall-watch.ts'
import type { Phase } from './state.ts'

/** In a drain, how long a connection gets to send its CONNECT, which says in what version it is to be turned away. */
const CONNECT_IN_DRAIN_MS = 1000
const QOS_BITS = 0b110

export interface Running extends SessionView, Handlers {
  readonly subscriptions: Handlers['subscriptions']
  readonly up: Pipeline
  readonly down: Pipeline
  /** Stops the timers of the session's parts. */
  cancelTimers(): void
  /** Stops asking again about the packet of the device that is at hand. */
  cancelRetries(): void
  /** It has closed, or its device has left. */
  moved(): void
}

/** The ways in which a session ends, and their order: the device, the broker, the observers, the hooks, the links. */
export class Lifecycle implements Closer, EndpointOwner, DrainOwner, HangUpOwner, StallOwner {
  readonly #session: Running
  readonly #context: SessionContext
  /** The handshake's time limit, and later the expiry of the credentials. */
  #deadline: Timer | undefined
  #stallWatch: StallWatch | undefined
  #hangUp: HangUp | undefined
  #drain: Drain | undefined

  constructor(session: Running, context: SessionContext) {
    this.#session = session
    this.#context = context
  }

  within(milliseconds?: number, otherwise?: () => void): void {
    this.#deadline?.cancel()
    this.#deadline =
      milliseconds === undefined || !otherwise ? undefined : this.#context.clock.after(milliseconds, otherwise)
  }

  watchStall(): void {
    if (this.#session.closed) return
    this.#stallWatch ??= new StallWatch(this.#session.down, this.#context.clock, this)
    this.#stallWatch.watch()
  }

  // The device's own end.

  hungUp(endpoint: Endpoint): void {
    const { up, phase, closed } = this.#session
    if (endpoint !== up.sender) {
      if (closed) this.#leaveLine()
    } else if (phase.name === 'authorizing' && endpoint.inbox.framer.backlog === 0) {
      // Nothing is left to pass on, and its login would keep a service busy for nobody.
      this.close({ cause: 'lost', reason: 'the connection was lost', error: endpoint.inbox.error })
    } else this.deviceGone(this.#context.clock.now())
  }

  deviceGone(time: number): void {
    if (this.#session.closed || this.#hangUp) return
    this.#hangUp = new HangUp(this.#context.clock, time, this)
    // What it left behind now decides when the session ends, and whether with its will.
    if (this.#drain?.ending.cause !== 'unavailable') return
    this.#drain.cancel()
    this.#drain = undefined
  }

  get deviceHasGone(): boolean {
    return this.#hangUp !== undefined
  }

  skipRest(): void {
    const { up, publishes, open } = this.#session
    if (!open) return
    publishes.withholds = 'all'
    this.#session.cancelRetries()
    up.sender.inbox.stopWaiting()
  }

  /** The broker still answers what came before, then closes, which ends the session. */
  deviceLeft(ending: Ending): void {
    const session = this.#session
    if (!session.open) {
      this.close(ending)
      return
    }
    session.phase = { name: 'open', left: ending }
    this.deviceGone(this.#context.clock.now())
    session.up.sender.inbox.finish()
    this.#leaveBroker(false)
    session.moved()
  }

  // Endings that wait for what is in flight.

  drain(discardWill: boolean): void {
    const { phase, handshake, open } = this.#session
    const ending = shutdownEnding(discardWill)
    if (phase.name === 'awaiting-connect') {
      handshake.refusal = ending
      this.within(CONNECT_IN_DRAIN_MS, () => this.close(ending))
    } else if (open) this.#closeWhen(ending, () => this.#isSettled())
    else this.close(ending)
  }

  expel({ reason }: Denial): void {
    const { up, publishes, open } = this.#session
    const ending: Ending = { cause: 'refused', reason, code: Reason.notAuthorized }
    if (!open || this.#drain) {
      this.close(ending)
      return
    }
    // The device would send again whatever it has no answer to, the refused publish included.
    up.sender.inbox.finish()
    this.#closeWhen(ending, () => publishes.acknowledgements.answered)
  }

  leaveWithSender(direction: Direction, { reason, by }: Denial): void {
    const { publishes, deliveries } = this.#session
    const stuck = direction === 'up' ? publishes : deliveries
    // Later ones must not overtake it.
    if (stuck.withholds === 'none') stuck.withholds = 'acknowledged'
    if (this.deviceHasGone) return
    // Without the will: the device has done nothing that would have published it.
    const error = new Error(`${by} could not judge a packet`)
    const ending: Ending = { cause: 'unavailable', reason, code: Reason.unspecified, error, discardWill: true }
    this.#closeWhen(ending, () => this.#isSettled())
  }

  #closeWhen(ending: Ending, isSettled: () => boolean): void {
    this.#drain ??= new Drain(this.#context.clock, this, ending, isSettled)
    this.endIfSettled()
  }

  endIfSettled(): void {
    this.#drain?.endIfSettled()
  }

  #isSettled(): boolean {
    const { up, publishes, deliveries, subscriptions } = this.#session
    return up.sender.inbox.empty && up.receiver.inbox.empty && publishes.idle && deliveries.idle && subscriptions.idle
  }

  withhold(): void {
    const { publishes, deliveries, up } = this.#session
    // A device that is being expelled has only its answers to wait for.
    if (up.sender.inbox.finished) return
    for (const each of [publishes, deliveries]) if (each.withholds === 'none') each.withholds = 'acknowledged'
  }

  // The end itself.

  close(given: Ending): void {
    const session = this.#session
    const { phase, up, down } = session
    if (phase.name === 'closed') return
    const wasOpen = phase.name === 'open'
    const ending = (wasOpen && phase.left) || given
    // A device that was never told that it is connected leaves no will.
    const discardWill = !wasOpen || ending.discardWill === true || session.willIsRevoked()
    if (session.closed) return
    const closed: Phase = { name: 'closed', hooksTold: false }
    session.phase = closed
    if (session.identified) session.client.ended = true
    for (const timed of [this.#deadline, this.#stallWatch, this.#hangUp, this.#drain]) timed?.cancel()
    this.#drain = undefined
    session.cancelTimers()
    const dropped = session.identified ? this.#countDropped(ending) : 0
    up.sender.inbox.finish()
    down.sender.inbox.finish()
    if (phase.name === 'authorizing') up.trace(phase.connect, undefined)
    this.#sayWhy(ending, wasOpen)
    down.receiver.outbox.end()
    this.#leaveBroker(discardWill)
    const { observer, tap } = this.#context
    if (dropped > 0) observer.dropped(session, dropped, ending)
    observer.ended(session, ending, wasOpen)
    session.recorder?.ended(ending)
    tap?.ended(session, ending)
    // A hook may have called for this. The hooks after it get the event at hand first, so that these two come last.
    queueMicrotask(() => {
      if (wasOpen) up.events.notify('onDisconnect', ending.reason)
      if (session.identified) up.events.notify('onEnd')
      closed.hooksTold = true
      this.linkClosed()
    })
    if (!up.receiver.link || up.receiver.inbox.ended) this.#leaveLine()
    else session.moved()
  }

  /** The device's publishes that were read and never judged. One that is still there sends those at QoS 1 and 2 again. */
  #countDropped({ cause }: Ending): number {
    if (cause === 'refused' || cause === 'protocol') return 0
    const { up, publishes } = this.#session
    const { framer } = up.sender.inbox
    const countsAll = this.deviceHasGone || cause === 'superseded' || cause === 'broker'
    let count = countsAll ? publishes.withheld : publishes.withheldAtQos0
    if (framer.backlog === 0) return count
    for (const first of framer.upcoming()) if (first >> 4 === PUBLISH && (countsAll || !(first & QOS_BITS))) count++
    return count
  }

  /** Tells the device why its connection ends, as far as its version can. */
  #sayWhy({ code, reason }: Ending, connected: boolean): void {
    const { down, version, sawConnect } = this.#session
    // Before its CONNECT, nobody knows in what version to tell it.
    if (code === undefined || down.receiver.dismissed || !sawConnect) return
    if (connected) {
      if (version === 5) down.send(encodeDisconnect(disconnectCode(code), down.reason(reason)))
      return
    }
    const refusal = connackCode(code, version)
    if (refusal !== undefined) down.send(encodeConnack(version, false, refusal, down.reason(reason)))
  }

  #leaveBroker(discardWill: boolean): void {
    const session = this.#session
    if (session.will && (discardWill || session.willIsRevoked())) session.up.send(GOODBYE)
    session.will = undefined
    session.up.receiver.outbox.end()
  }

  #leaveLine(): void {
    const { ticket } = this.#session.handshake
    if (ticket) this.#context.devices.order.leave(ticket)
  }

  linkClosed(): void {
    const { phase, up } = this.#session
    if (phase.name === 'closed' && phase.hooksTold && !up.sender.link && !up.receiver.link)
      this.#context.observer.released(this.#session)
  }
}
