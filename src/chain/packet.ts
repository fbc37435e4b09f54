import { createRequire } from 'node:module'
import { inspect } from 'node:util'
import { loadSafely } from '../runtime/first-use.ts'
import { Cursor } from '../wire/cursor.ts'
import { encodeFrame } from '../wire/encode.ts'
import { frameOf } from '../wire/framer.ts'
import {
  AUTH,
  CONNACK,
  CONNECT,
  DISCONNECT,
  type MessageProperties,
  type PacketName,
  PUBLISH,
  PUBREL,
  packetName,
  type QoS,
  SUBACK,
  SUBSCRIBE,
  UNSUBACK,
  UNSUBSCRIBE,
  type Version,
} from '../wire/protocol.ts'
import { readFilterRequest, rewriteFilterRequest } from '../wire/subscribe.ts'

/** The fields that mqtt-packet and MQTT.js give a packet, without the password and the authentication data. */
export interface PacketFields {
  messageId?: number
  topic?: string
  payload?: Buffer
  qos?: QoS
  retain?: boolean
  dup?: boolean
  properties?: MessageProperties & Record<string, unknown>
  /** MQTT 5. */
  reasonCode?: number
  /** In a CONNACK before MQTT 5. */
  returnCode?: number
  sessionPresent?: boolean
  subscriptions?: { topic: string; qos: QoS; nl?: boolean; rap?: boolean; rh?: number }[]
  unsubscriptions?: string[]
  granted?: number[]
  protocolVersion?: Version
  clientId?: string
  username?: string
  clean?: boolean
  keepalive?: number
  will?: { topic: string; payload: Buffer; qos: QoS; retain: boolean; properties?: MessageProperties }
}

/** Reading anything but `cmd` and `size` decodes the packet. Changing it has no effect. */
export interface Packet extends Readonly<PacketFields> {
  readonly cmd: PacketName
  /** In bytes, with the fixed header. */
  readonly size: number
}

const FIELDS = [
  'messageId',
  'topic',
  'payload',
  'qos',
  'retain',
  'dup',
  'properties',
  'reasonCode',
  'returnCode',
  'sessionPresent',
  'subscriptions',
  'unsubscriptions',
  'granted',
  'protocolVersion',
  'clientId',
  'username',
  'clean',
  'keepalive',
  'will',
] as const satisfies (keyof PacketFields)[]
const PUBLISH_ONLY: readonly string[] = ['topic', 'payload', 'qos', 'retain', 'dup']

const SMALL = 16_384
/** In bytes. Longer properties are left out: decoding them would hold up every client. A PUBLISH has at most 10,000. */
const LONGEST_PROPERTIES = { publish: 2 ** 20, other: 80 * 1024 }

// Loaded at first use: most proxies never decode a packet whole.
let codec: typeof import('mqtt-packet') | undefined

/**
 * Decodes one valid packet with mqtt-packet, for people to look at. The proxy's own decisions never rest on it, since it
 * regroups user properties and accepts what it should not. A packet that it cannot read has no fields.
 */
export function decodePacket(bytes: Buffer, version: Version): PacketFields {
  if (bytes.length <= SMALL) return parse(bytes, version)
  const type = (bytes[0] as number) >> 4
  const bounded = version === 5 ? withoutLongProperties(bytes, type) : bytes
  return type === SUBSCRIBE || type === UNSUBSCRIBE ? parseFilterRequest(bounded, version) : parse(bounded, version)
}

function withoutLongProperties(bytes: Buffer, type: number): Buffer {
  const first = bytes[0] as number
  const cursor = Cursor.body(frameOf(bytes))
  const body = cursor.at
  if (type === PUBLISH) cursor.skip(cursor.u16() + (first & 0x06 ? 2 : 0))
  else if (type === CONNECT) cursor.skip(cursor.u16() + 4)
  else if (type === DISCONNECT || type === AUTH) cursor.skip(1)
  else cursor.skip([CONNACK, SUBSCRIBE, SUBACK, UNSUBSCRIBE, UNSUBACK].includes(type) ? 2 : 3)
  const head = bytes.subarray(body, cursor.at)
  const length = cursor.varint()
  if (length <= (type === PUBLISH ? LONGEST_PROPERTIES.publish : LONGEST_PROPERTIES.other)) return bytes
  return encodeFrame(first, [head, Buffer.of(0), bytes.subarray(cursor.at + length)])
}

/** mqtt-packet is slow over thousands of filters, so it gets only the first. */
function parseFilterRequest(bytes: Buffer, version: Version): PacketFields {
  const request = readFilterRequest(frameOf(bytes), version, Number.POSITIVE_INFINITY)
  const { filters } = request
  const fields = parse(rewriteFilterRequest(request, filters.slice(0, 1)), version)
  if (fields.unsubscriptions) return { ...fields, unsubscriptions: filters.map(({ text }) => text) }
  const subscriptions = filters.map(({ text: topic, options = 0 }) => {
    const qos = (options & 3) as QoS
    return version === 5
      ? { topic, qos, nl: (options & 4) !== 0, rap: (options & 8) !== 0, rh: options >> 4 }
      : { topic, qos }
  })
  return { ...fields, subscriptions }
}

function parse(bytes: Buffer, version: Version): PacketFields {
  codec ??= loadSafely(() => createRequire(import.meta.url)('mqtt-packet')) as typeof import('mqtt-packet')
  const type = (bytes[0] as number) >> 4
  // A copy, since the result has slices of it, and since mqtt-packet rejects the flags that MQTT 3.1 allows.
  const copy = Buffer.from(bytes)
  if (type !== PUBLISH) copy[0] = (type << 4) | ([PUBREL, SUBSCRIBE, UNSUBSCRIBE].includes(type) ? 2 : 0)
  let parsed: Record<string, unknown> = {}
  const parser = codec.parser(type === CONNECT ? {} : { protocolVersion: version })
  parser.on('error', () => {})
  parser.on('packet', (packet) => {
    parsed = { ...packet }
  })
  parser.parse(copy)
  const present = FIELDS.filter((name) => parsed[name] != null && (type === PUBLISH || !PUBLISH_ONLY.includes(name)))
  const fields: PacketFields = Object.fromEntries(present.map((name) => [name, parsed[name]]))
  delete fields.properties?.authenticationData
  return fields
}

export class LazyPacket implements Packet {
  readonly cmd: PacketName
  readonly size: number
  readonly #bytes: Buffer
  readonly #version: Version
  readonly #topic: string | undefined
  #decoded: PacketFields | undefined

  /** `topic` is a PUBLISH's full topic, for which the bytes may hold only an alias. */
  constructor(bytes: Buffer, version: Version, topic: string | undefined) {
    this.cmd = packetName((bytes[0] as number) >> 4)
    this.size = bytes.length
    this.#bytes = bytes
    this.#version = version
    this.#topic = topic
  }

  get #fields(): PacketFields {
    this.#decoded ??= { ...decodePacket(this.#bytes, this.#version), ...(this.#topic && { topic: this.#topic }) }
    return this.#decoded
  }

  toJSON(): Packet {
    return { cmd: this.cmd, size: this.size, ...this.#fields }
  }

  [inspect.custom](): Packet {
    return this.toJSON()
  }

  static {
    for (const name of FIELDS) {
      Object.defineProperty(LazyPacket.prototype, name, {
        get(this: LazyPacket) {
          return name === 'topic' ? this.#topic : this.#fields[name]
        },
      })
    }
  }
}
