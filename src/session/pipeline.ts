import { EMPTY } from '../wire/encode.ts'
import { bytesOf, type Frame, firstByte } from '../wire/framer.ts'
import type { Direction } from '../wire/protocol.ts'
import { editedSize, type PublishEdit, type PublishView, writePublish } from '../wire/publish.ts'
import { reasonProperties } from '../wire/replies.ts'
import type { Endpoint } from './endpoint.ts'
import type { Events } from './events.ts'
import type { SessionState } from './state.ts'

// The most that a reply of ours takes beside its properties and its codes.
const REPLY_OVERHEAD = 10

/** One direction of a session. A packet is `received` once it is known to be valid, and then passed or dropped. */
export class Pipeline {
  readonly direction: Direction
  readonly sender: Endpoint
  readonly receiver: Endpoint
  readonly state: SessionState
  readonly events: Events

  constructor(direction: Direction, sender: Endpoint, receiver: Endpoint, state: SessionState, events: Events) {
    this.direction = direction
    this.sender = sender
    this.receiver = receiver
    this.state = state
    this.events = events
  }

  received(frame: Frame, topic?: string): void {
    const { packets } = this.sender.traffic
    const type = firstByte(frame) >> 4
    packets[type] = (packets[type] as number) + 1
    if (this.direction === 'up' && this.events.hooksWatch) this.events.showHooks('up', bytesOf(frame), topic)
  }

  pass(frame: Frame): void {
    if (this.state.closed) return
    this.receiver.outbox.outlet.forward(frame)
    if (!this.events.watched && !this.events.records(this.direction, firstByte(frame) >> 4)) return
    const bytes = bytesOf(frame)
    this.trace(bytes, bytes)
  }

  passAs(received: Buffer, sent: Buffer): void {
    if (this.state.closed) return
    this.receiver.outbox.outlet.add(sent)
    this.trace(received, sent)
  }

  drop(frame: Frame, deviceTopic?: string, brokerTopic?: string): void {
    if (this.events.watched || this.events.recorder) this.trace(bytesOf(frame), undefined, deviceTopic, brokerTopic)
  }

  passPublish(view: PublishView, edit: PublishEdit | undefined, deviceTopic: string, brokerTopic: string): void {
    const { outlet } = this.receiver.outbox
    let start = 0
    if (edit) start = writePublish(outlet, view, edit)
    else outlet.forward(view)
    const { events, direction } = this
    const { recorder } = events
    const hasDenials = events.hasDenials(direction)
    const isSampled = recorder !== undefined && !hasDenials && recorder.samples(direction, view, deviceTopic)
    const isTraced = hasDenials || events.watched
    if (!isSampled && !isTraced) return
    const edited = edit && outlet.batch.subarray(start, start + editedSize(view, edit))
    if (isSampled) recorder.message({ direction, view, edit, edited, deviceTopic, brokerTopic })
    if (!isTraced) return
    const received = bytesOf(view)
    this.trace(received, edited ?? received, deviceTopic, brokerTopic)
  }

  /** Sends the receiver a packet of mproxy's own. */
  send(packet: Buffer): void {
    const { outbox } = this.receiver
    if (!outbox.writable) return
    outbox.reply(packet)
    this.trace(undefined, packet)
  }

  /** Behind a prefix or escaped topics, the broker is told a larger packet size than the device takes. */
  get widened(): boolean {
    return this.state.terms.prefix !== '' || this.sender.growth !== undefined
  }

  /** A reason string for a packet to the receiver with this many codes, if it has room for one. */
  reason(text: string, codes = 1): Buffer {
    const properties = reasonProperties(text)
    return properties.length + codes + REPLY_OVERHEAD <= this.receiver.packetMaximum ? properties : EMPTY
  }

  /** The same for an acknowledgement, in which the device's CONNECT may forbid it. */
  problem(text: string, codes = 1): Buffer {
    return this.state.terms.problemInformation ? this.reason(text, codes) : EMPTY
  }

  /** Shows a packet to those who watch. */
  trace(received: Buffer | undefined, sent: Buffer | undefined, deviceTopic?: string, brokerTopic?: string): void {
    const { events, direction } = this
    if (!(events.watched || events.recorder) || !this.state.identified) return
    events.showTap(direction, received, sent, deviceTopic, brokerTopic)
    if (direction === 'down' && sent && this.receiver.outbox.writable && events.hooksWatch) {
      events.showHooks('down', sent, deviceTopic)
    }
  }
}
