import { inspect } from 'node:util'
import { checkedObject } from '../chain/client-record.ts'
import { refuseForeignFields } from '../chain/foreign-fields.ts'
import type { Message } from '../chain/hook.ts'
import { RESPONSE_TOPIC } from '../chain/response-topic.ts'
import { nameProblem } from '../topics/validity.ts'
import {
  decodeMessageProperties,
  encodeMessageProperties,
  type MessagePropertyName,
  PUBLISH_PROPERTIES,
} from '../wire/message-properties.ts'
import { Property } from '../wire/properties.ts'
import type { MessageProperties, QoS } from '../wire/protocol.ts'
import { type MessageView, PublishView } from '../wire/publish.ts'

const PROPERTIES_OF: Record<'publish' | 'will' | 'receive', MessagePropertyName[]> = {
  publish: PUBLISH_PROPERTIES,
  will: [...PUBLISH_PROPERTIES, 'willDelayInterval'],
  receive: [...PUBLISH_PROPERTIES, 'subscriptionIdentifier'],
}

/** The message that hooks get. It decodes a part when asked for it, and refuses a value that could not be sent. */
export class HookMessage implements Message {
  readonly #view: MessageView
  #topic: string
  #retain: boolean
  #payload: Buffer | undefined
  #properties: MessageProperties | undefined

  constructor(view: MessageView, topic: string) {
    this.#view = view
    this.#topic = topic
    this.#retain = view.retain
  }

  get topic(): string {
    return this.#topic
  }

  set topic(value: string) {
    const problem = typeof value === 'string' ? nameProblem(value) : 'is not a string'
    if (problem) throw new TypeError(`message.topic ${problem}`)
    this.#topic = value
  }

  // A copy: the bytes that arrived may be on their way out already when a hook that kept the message edits it.
  get payload(): Buffer {
    this.#payload ??= Buffer.from(this.#view.payload)
    return this.#payload
  }

  set payload(value: Uint8Array | string) {
    if (typeof value !== 'string' && !(value instanceof Uint8Array)) {
      throw new TypeError('message.payload is not a string or a Buffer')
    }
    this.#payload = Buffer.from(value)
  }

  get retain(): boolean {
    return this.#retain
  }

  set retain(value: boolean) {
    if (typeof value !== 'boolean') throw new TypeError('message.retain is not true or false')
    this.#retain = value
  }

  get properties(): MessageProperties {
    this.#properties ??= decodeMessageProperties(this.#view.properties)
    return this.#properties
  }

  set properties(value: MessageProperties) {
    this.#properties = checkedObject('message.properties', value)
  }

  get [RESPONSE_TOPIC](): string | undefined {
    return this.#properties ? this.#properties.responseTopic : this.#view.properties.get('responseTopic')
  }

  get qos(): QoS {
    return this.#view.qos
  }

  get dup(): boolean {
    return this.#view.dup
  }

  get will(): boolean {
    return !(this.#view instanceof PublishView)
  }

  get size(): number {
    return this.#view.size
  }

  toJSON(): object {
    const { topic, payload, qos, retain, dup, will, properties } = this
    return { topic, payload, qos, retain, dup, will, properties }
  }

  [inspect.custom](): object {
    return this.toJSON()
  }

  // These are static so that hooks, which hold the instance, do not find them on it.

  /** Whether the topic and the retain flag are as they came, and no hook has taken or set the payload. */
  static isUntouched(message: HookMessage): boolean {
    const view = message.#view
    return message.#topic === view.topic && message.#retain === view.retain && message.#payload === undefined
  }

  /** Undefined where it is as it arrived. */
  static editedPayload(message: HookMessage): Buffer | undefined {
    const payload = message.#payload
    return payload && !payload.equals(message.#view.payload) ? payload : undefined
  }

  /** The bytes, with `prefix` on the response topic. Undefined where they are as they arrived. Throws a TypeError. */
  static editedProperties(
    message: HookMessage,
    action: keyof typeof PROPERTIES_OF,
    prefix: string,
  ): Buffer | undefined {
    const original = message.#view.properties
    if (!message.#properties && !(prefix && original.has(Property.responseTopic))) return undefined
    let edited = message.properties
    const { responseTopic } = edited
    if (typeof responseTopic === 'string') {
      const problem = responseTopic === original.get('responseTopic') ? undefined : nameProblem(responseTopic)
      if (problem) throw new TypeError(`responseTopic ${problem}`)
      edited = { ...edited, responseTopic: prefix + responseTopic }
    }
    const bytes = encodeMessageProperties(original, edited, PROPERTIES_OF[action])
    return bytes.equals(original.bytes) ? undefined : bytes
  }
}

refuseForeignFields(HookMessage.prototype, 'message', {
  retained: 'retain',
  userProperties: 'properties.userProperties',
})
