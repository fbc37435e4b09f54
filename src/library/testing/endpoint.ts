import { readAck } from '../../wire/control.ts'
import { EMPTY, encodeFrame, field, sized, uint } from '../../wire/encode.ts'
import { type Frame, Framer, firstByte } from '../../wire/framer.ts'
import type { Link, LinkListener } from '../../wire/link.ts'
import { decodeMessageProperties } from '../../wire/message-properties.ts'
import {
  isFailure,
  type MessageProperties,
  PUBACK,
  PUBCOMP,
  PUBLISH,
  PUBREC,
  PUBREL,
  type Version,
} from '../../wire/protocol.ts'
import { type MessageView, PublishView } from '../../wire/publish.ts'
import { encodeAck } from '../../wire/replies.ts'
import { TopicReader } from '../../wire/topic-name.ts'
import { propertyBytes } from '../messaging/outgoing.ts'
import type { SendOptions, TestMessage, TestPayload } from './types.ts'

export function payloadBytes(payload: TestPayload = ''): Buffer {
  return Buffer.from(typeof payload === 'string' || payload instanceof Uint8Array ? payload : JSON.stringify(payload))
}

export const messageOf = (view: MessageView): TestMessage => testMessage(view, decodeMessageProperties(view.properties))

export function testMessage(
  { topic, payload, qos, retain }: Pick<MessageView, 'topic' | 'payload' | 'qos' | 'retain'>,
  properties: MessageProperties,
): TestMessage {
  // With a prototype, or a strict deep comparison would tell it from the test's own object.
  if (properties.userProperties) properties.userProperties = { ...properties.userProperties }
  return { topic, payload: Buffer.from(payload), text: payload.toString(), qos, retain, properties }
}

/** The far end of a link in memory: what a device and a broker have in common. It acknowledges every publish. */
export abstract class Endpoint {
  version: Version = 5
  /** How many publishes it has got. */
  messages = 0
  /** The code in each answer, by packet identifier, until the asker takes it. */
  readonly answers = new Map<number, number | undefined>()
  ended = false
  readonly #framer = new Framer()
  readonly #topics = new TopicReader()
  #listener: LinkListener | undefined
  #lastId = 0

  /** The proxy's end. As with a socket, nothing comes back from within a call. */
  readonly link: Link = {
    attach: (listener) => {
      this.#listener = listener
    },
    write: (buffers) => {
      const bytes = Buffer.concat(buffers)
      queueMicrotask(() => this.#read(bytes))
      return true
    },
    pause() {},
    resume() {},
    end: () => queueMicrotask(() => this.hangUp()),
    destroy: () => queueMicrotask(() => this.hangUp()),
  }

  protected abstract onMessage(message: TestMessage): void
  protected abstract onControl(frame: Frame, type: number): void

  send(packet: Buffer): void {
    if (!this.ended) this.#listener?.onData(packet)
  }

  hangUp(): void {
    if (this.ended) return
    this.ended = true
    this.#listener?.onEnd()
    this.#listener?.onClose()
  }

  nextId(): number {
    this.#lastId = (this.#lastId % 0xffff) + 1
    return this.#lastId
  }

  sendMessage(id: number, topic: string, payload: TestPayload | undefined, options: SendOptions = {}): void {
    const { qos = 1, retain = false, properties = {} } = options
    if (typeof topic !== 'string')
      throw new TypeError('the topic is not a string; for a typed one, use its build(params)')
    if (this.version < 5 && Object.keys(properties).length > 0) throw new TypeError('properties need MQTT 5')
    const parts = [field(topic), qos > 0 ? uint(id, 2) : EMPTY, this.properties(propertyBytes(properties))]
    this.send(encodeFrame((PUBLISH << 4) | (qos << 1) | Number(retain), [...parts, payloadBytes(payload)]))
  }

  /** The properties field, which only MQTT 5 has. */
  properties(bytes = EMPTY): Buffer {
    return this.version === 5 ? sized([bytes]) : EMPTY
  }

  #read(bytes: Buffer): void {
    const frame = this.#framer
    frame.push(bytes)
    while (!this.ended && frame.next()) {
      const type = firstByte(frame) >> 4
      if (type === PUBLISH) this.#take(new PublishView(frame, this.version, this.#topics))
      else if (type >= PUBACK && type <= PUBCOMP) this.#follow(type, readAck(frame, type, this.version))
      else this.onControl(frame, type)
    }
  }

  #take(view: PublishView): void {
    this.messages++
    this.onMessage(messageOf(view))
    if (view.qos > 0) this.send(encodeAck(view.qos === 1 ? PUBACK : PUBREC, view.id))
  }

  #follow(type: number, { id, code }: { id: number; code: number }): void {
    if (type === PUBACK || type === PUBREC) this.answers.set(id, code)
    if (type === PUBREC && !isFailure(code))
      this.send(Buffer.concat([Buffer.from([(PUBREL << 4) | 2, 2]), uint(id, 2)]))
    if (type === PUBREL) this.send(encodeAck(PUBCOMP, id))
  }
}
