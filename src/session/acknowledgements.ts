import type { Message } from '../chain/hook.ts'
import { readAck } from '../wire/control.ts'
import { EMPTY } from '../wire/encode.ts'
import type { Frame } from '../wire/framer.ts'
import { isFailure, PUBACK, PUBCOMP, PUBREC, PUBREL } from '../wire/protocol.ts'
import type { PublishView } from '../wire/publish.ts'
import { encodeAck } from '../wire/replies.ts'
import { refusedByBroker } from './denials.ts'
import { InFlight } from './in-flight.ts'
import { Hold, type Side } from './side.ts'

/** The QoS 1 and 2 exchanges for the publishes that one side sends. For a refused one, mproxy plays the receiver. */
export class Acknowledgements {
  readonly #sender: Side
  readonly #qos1 = new InFlight()
  #qos2: InFlight | undefined
  /** QoS 2 publishes that await their PUBCOMP, and whether that is ours to send. */
  #releasing: Map<number, 'ours' | 'theirs'> | undefined

  constructor(sender: Side) {
    this.#sender = sender
  }

  get idle(): boolean {
    return this.#qos1.empty && (this.#qos2?.empty ?? true) && !this.#releasing?.size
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
    if (inFlight.full) this.#sender.hold(Hold.unacknowledged)
  }

  refused(view: PublishView, code = 0, properties = EMPTY): void {
    const inFlight = this.#inFlight(view.qos)
    if (view.qos === 2 && !isFailure(code)) {
      // The receiver may hold an earlier copy of a repeated publish. Unless it gets the PUBREL, it will take the next
      // message with this identifier for one more copy, and drop it.
      const mayHoldCopy = view.dup && (this.#sender.session.terms.sessionPresent || inFlight.has(view.id))
      this.#awaitRelease(view.id, mayHoldCopy ? 'theirs' : (this.#releasing?.get(view.id) ?? 'ours'))
    }
    const ack = encodeAck(view.qos === 1 ? PUBACK : PUBREC, view.id, code, properties)
    if (!inFlight.hold(ack)) this.#sender.reply(ack)
    else if (inFlight.full) this.#sender.hold(Hold.unacknowledged)
  }

  #awaitRelease(id: number, whose: 'ours' | 'theirs'): void {
    this.#releasing ??= new Map()
    this.#releasing.set(id, whose)
  }

  /** A PUBREL from the sender. */
  release(frame: Frame): void {
    const sender = this.#sender
    const { id } = readAck(frame, PUBREL, sender.session.version)
    sender.received(frame)
    if (this.#releasing?.get(id) !== 'ours') {
      sender.pass(frame)
      return
    }
    this.#releasing.delete(id)
    sender.drop(frame)
    sender.reply(encodeAck(PUBCOMP, id))
  }

  /** A PUBACK, PUBREC or PUBCOMP from the receiver. */
  answer(frame: Frame, type: number): void {
    const sender = this.#sender
    const { session, opposite: receiver } = sender
    const { id, code } = readAck(frame, type, session.version)
    receiver.received(frame)
    if (type === PUBCOMP) {
      if (this.#releasing?.get(id) === 'theirs') this.#releasing.delete(id)
      receiver.pass(frame)
      return
    }
    const inFlight = this.#inFlight(type === PUBACK ? 1 : 2)
    const flight = inFlight.settle(id)
    if (flight && isFailure(code) && sender.direction === 'up') {
      session.report(refusedByBroker('publish', flight.topic, code), receiver)
    }
    receiver.pass(frame)
    if (!flight) return
    if (flight.behind) for (const ack of flight.behind) sender.reply(ack)
    if (!isFailure(code)) {
      if (type === PUBREC) this.#awaitRelease(id, 'theirs')
      if (flight.message) session.notify('onPublish', flight.message, flight.message.size)
    }
    if (!this.#qos1.full && !this.#qos2?.full) sender.free(Hold.unacknowledged)
  }
}
