import type { Message } from '../chain/hook.ts'
import type { Clock } from '../runtime/clock.ts'
import { readAck } from '../wire/control.ts'
import { EMPTY } from '../wire/encode.ts'
import { bytesOf, type Frame } from '../wire/framer.ts'
import { isFailure, PUBACK, PUBCOMP, PUBREC, PUBREL } from '../wire/protocol.ts'
import type { PublishView } from '../wire/publish.ts'
import { encodeAck } from '../wire/replies.ts'
import { refusedByBroker } from './denials.ts'
import { InFlight } from './in-flight.ts'
import { Hold } from './inbox.ts'
import { AckWatch, type Unanswered } from './lag.ts'
import type { Pipeline } from './pipeline.ts'
import { ReleaseWindow } from './release-window.ts'

/** The QoS 1 and 2 exchanges for the publishes of one direction. For a refused one, mproxy plays the receiver. */
export class Acknowledgements implements Unanswered {
  /** The way of the publishes, and that of their answers. */
  readonly #forward: Pipeline
  readonly #back: Pipeline
  readonly #clock: Clock
  readonly #qos1 = new InFlight()
  /** For a device's QoS 2 publishes before MQTT 5. */
  window: ReleaseWindow | undefined
  #qos2: InFlight | undefined
  /** QoS 2 publishes that await their PUBCOMP, and whether that is ours to send. */
  #releasing: Map<number, 'ours' | 'theirs'> | undefined
  /** The identifiers for which mproxy has sent a PUBREL of its own, whose PUBCOMP the sender must not see. */
  #released: Set<number> | undefined
  /** For deliveries, while history or a tap could be told. */
  #watch: AckWatch | undefined
  #completions = 0

  constructor(forward: Pipeline, back: Pipeline, clock: Clock) {
    this.#clock = clock
    this.#forward = forward
    this.#back = back
  }

  /** The sender has had a PUBACK or PUBREC for each publish. */
  get answered(): boolean {
    return this.#qos1.empty && (this.#qos2?.empty ?? true)
  }

  get idle(): boolean {
    return this.answered && !this.#releasing?.size
  }

  get oldest(): unknown {
    return this.#qos1.oldest ?? this.#qos2?.oldest ?? (this.#releasing?.size ? this.#completions : undefined)
  }

  get count(): number {
    return this.#qos1.size + (this.#qos2?.size ?? 0) + (this.#releasing?.size ?? 0)
  }

  get mayHaveAnswered(): boolean {
    return !this.#back.sender.inbox.idle
  }

  cancel(): void {
    this.#watch?.cancel()
  }

  #watchDevice(): void {
    const { events, state } = this.#forward
    if (state.closed || !(events.recorder || events.watched)) return
    this.#watch ??= new AckWatch(events, this.#clock, this)
    this.#watch.delivered()
  }

  uses(id: number): boolean {
    return this.#qos1.has(id) || this.#qos2?.has(id) === true || this.#releasing?.has(id) === true
  }

  /** Whether the receiver may have taken this publish on an earlier connection, and be waiting for its PUBREL. */
  mayHoldCopy(view: PublishView): boolean {
    return view.qos === 2 && view.dup && this.#forward.state.terms.sessionPresent
  }

  #inFlight(qos: number): InFlight {
    if (qos === 1) return this.#qos1
    this.#qos2 ??= new InFlight()
    return this.#qos2
  }

  passed(view: PublishView, topic: string, message: Message | undefined): void {
    const inFlight = this.#inFlight(view.qos)
    if (view.qos === 2) this.#releasing?.delete(view.id)
    if (view.dup && inFlight.has(view.id)) return
    inFlight.add(view.id, topic, message, view.buffer)
    if (inFlight.full) this.#forward.sender.inbox.hold(Hold.unacknowledged)
    if (this.#forward.direction === 'down') this.#watchDevice()
    if (view.qos < 2 || this.#forward.direction === 'down' || this.#forward.state.version === 5) return
    this.window ??= new ReleaseWindow(this.#forward, this.#clock)
    this.window.passed(view.id)
  }

  refused(view: PublishView, code = 0, properties = EMPTY): void {
    const inFlight = this.#inFlight(view.qos)
    // The receiver may hold an earlier copy of a repeated publish. Unless it gets a PUBREL, that copy keeps a place in its
    // window, and it will take the next message with this identifier for one more copy, and drop it.
    if (view.qos === 2 && !isFailure(code)) {
      const theirs = this.mayHoldCopy(view) || (view.dup && inFlight.has(view.id))
      this.#awaitRelease(view.id, theirs ? 'theirs' : (this.#releasing?.get(view.id) ?? 'ours'))
    } else if (this.mayHoldCopy(view) && !this.uses(view.id)) this.#releaseCopy(view.id)
    const ack = encodeAck(view.qos === 1 ? PUBACK : PUBREC, view.id, code, properties)
    if (!inFlight.hold(ack)) this.#back.send(ack)
    else if (inFlight.full) this.#forward.sender.inbox.hold(Hold.unacknowledged)
  }

  // A sender whose PUBREC reports a failure sends no PUBREL.
  #releaseCopy(id: number): void {
    this.#released ??= new Set()
    if (this.#released.has(id)) return
    this.#released.add(id)
    this.#forward.send(encodeAck(PUBREL, id))
  }

  #awaitRelease(id: number, whose: 'ours' | 'theirs'): void {
    this.#releasing ??= new Map()
    this.#releasing.set(id, whose)
  }

  /** A PUBREL from the sender. */
  release(frame: Frame): void {
    const forward = this.#forward
    const { id, code } = readAck(frame, PUBREL, forward.state.version)
    if (this.window?.reached(id)) return
    forward.received(frame)
    if (this.#releasing?.get(id) !== 'ours') {
      passAck(forward, frame, PUBREL, id, code)
      return
    }
    this.#releasing.delete(id)
    forward.drop(frame)
    this.#back.send(encodeAck(PUBCOMP, id))
  }

  /** A PUBACK, PUBREC or PUBCOMP from the receiver. */
  answer(frame: Frame, type: number): void {
    const back = this.#back
    const { id, code } = readAck(frame, type, back.state.version)
    back.received(frame)
    if (type === PUBCOMP) {
      this.#completions = (this.#completions + 1) & 0xffff
      if (this.#released?.delete(id)) {
        back.drop(frame)
        return
      }
      if (this.#releasing?.get(id) === 'theirs') this.#releasing.delete(id)
      passAck(back, frame, type, id, code)
      return
    }
    const inFlight = this.#inFlight(type === PUBACK ? 1 : 2)
    const flight = inFlight.settle(id)
    if (flight && isFailure(code) && back.direction === 'down') {
      back.events.report(refusedByBroker('publish', flight.topic, code), 'down')
    }
    passAck(back, frame, type, id, code)
    if (!flight) return
    if (flight.behind) for (const ack of flight.behind) back.send(ack)
    if (!isFailure(code)) {
      if (type === PUBREC) this.#awaitRelease(id, 'theirs')
      if (flight.message) back.events.notify('onPublish', flight.message, flight.message.size)
    }
    if (!this.#qos1.full && !this.#qos2?.full) back.receiver.inbox.free(Hold.unacknowledged)
  }
}

/** Behind a prefix, the broker is told a larger packet size than the device takes, and may fill it with a reason string. */
function passAck(pipeline: Pipeline, frame: Frame, type: number, id: number, code: number): void {
  const fits = frame.end - frame.start <= pipeline.receiver.packetMaximum || !pipeline.widened
  if (fits) pipeline.pass(frame)
  else pipeline.passAs(bytesOf(frame), encodeAck(type, id, code))
}
