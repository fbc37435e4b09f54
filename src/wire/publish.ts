import { Cursor, cutShort } from './cursor.ts'
import { varintSize, writeVarint } from './encode.ts'
import type { Frame } from './framer.ts'
import { copyBytes, type Outlet } from './outlet.ts'
import { Properties } from './properties.ts'
import { malformed, PUBLISH, protocolError, type QoS, type Version } from './protocol.ts'
import type { TopicReader } from './topic-name.ts'

/** What a PUBLISH and a will have in common. */
export interface MessageView {
  readonly topic: string
  readonly qos: QoS
  readonly retain: boolean
  readonly dup: boolean
  readonly size: number
  readonly properties: Properties
  /** The bytes as they arrived, which are not to be changed. */
  readonly payload: Buffer
}

/** A valid PUBLISH, where it lies. Only the topic is decoded. */
export class PublishView implements MessageView, Frame {
  // `declare` spares each message a second initialisation of every field.
  declare readonly buffer: Buffer
  declare readonly start: number
  declare readonly body: number
  declare readonly end: number
  declare readonly flags: number
  /** Empty where an alias stands for it. */
  declare readonly topic: string
  declare readonly topicEnd: number
  /** 0 at QoS 0. */
  declare readonly id: number
  declare readonly properties: Properties
  declare readonly payloadStart: number

  constructor({ buffer, start, body, end }: Frame, version: Version, topics: TopicReader) {
    const flags = (buffer[start] as number) & 0x0f
    if ((flags & 6) === 6) throw malformed('QoS 3 does not exist')
    if (body + 2 > end) throw cutShort()
    const topicEnd = body + 2 + (((buffer[body] as number) << 8) | (buffer[body + 1] as number))
    if (topicEnd > end) throw cutShort()
    this.buffer = buffer
    this.start = start
    this.body = body
    this.end = end
    this.flags = flags
    this.topic = topics.read(buffer, body + 2, topicEnd)
    this.topicEnd = topicEnd
    if ((flags & 6) === 0 && version !== 5) {
      this.id = 0
      this.properties = Properties.none
      this.payloadStart = topicEnd
    } else {
      const cursor = new Cursor(buffer, topicEnd, end)
      this.id = flags & 6 ? cursor.packetId() : 0
      this.properties = version === 5 ? Properties.read(cursor, PUBLISH) : Properties.none
      this.payloadStart = cursor.at
    }
    if (topicEnd === body + 2 && this.properties.get('topicAlias') === undefined) {
      throw protocolError('the topic name is empty')
    }
  }

  get qos(): QoS {
    return ((this.flags >> 1) & 3) as QoS
  }

  get retain(): boolean {
    return (this.flags & 1) !== 0
  }

  get dup(): boolean {
    return (this.flags & 8) !== 0
  }

  get size(): number {
    return this.end - this.start
  }

  get payload(): Buffer {
    return this.buffer.subarray(this.payloadStart, this.end)
  }
}

/** How a PUBLISH is to leave. What is undefined is copied from the original. */
export interface PublishEdit {
  /** As `topicBytes` gives it. */
  topic: string
  retain: boolean
  /** Without their length. MQTT 5 only. */
  properties: Buffer | undefined
  payload: Buffer | undefined
}

function remainingLength(view: PublishView, { topic, properties, payload }: PublishEdit): number {
  const middle = properties
    ? (view.id === 0 ? 0 : 2) + varintSize(properties.length) + properties.length
    : view.payloadStart - view.topicEnd
  return 2 + topic.length + middle + (payload ? payload.length : view.end - view.payloadStart)
}

export function editedSize(view: PublishView, edit: PublishEdit): number {
  const length = remainingLength(view, edit)
  return 1 + varintSize(length) + length
}

/** Writes the edited packet into the outlet's batch, and returns its offset there. */
export function writePublish(outlet: Outlet, view: PublishView, edit: PublishEdit): number {
  const { topic, properties, payload } = edit
  const { buffer, topicEnd, payloadStart, end } = view
  const length = remainingLength(view, edit)
  const start = outlet.reserve(1 + varintSize(length) + length, buffer.length - end)
  const batch = outlet.batch
  batch[start] = (PUBLISH << 4) | (view.flags & 0x0e) | (edit.retain ? 1 : 0)
  let at = writeVarint(batch, start + 1, length)
  batch[at++] = topic.length >> 8
  batch[at++] = topic.length & 0xff
  for (let index = 0; index < topic.length; index++) batch[at++] = topic.charCodeAt(index)
  if (properties) {
    at = copyBytes(buffer, topicEnd, topicEnd + (view.id === 0 ? 0 : 2), batch, at)
    at = copyBytes(properties, 0, properties.length, batch, writeVarint(batch, at, properties.length))
  } else at = copyBytes(buffer, topicEnd, payloadStart, batch, at)
  if (payload) batch.set(payload, at)
  else copyBytes(buffer, payloadStart, end, batch, at)
  return start
}
