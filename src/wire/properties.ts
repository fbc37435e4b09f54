import { Cursor } from './cursor.ts'
import { field, uint, varint } from './encode.ts'
import {
  AUTH,
  CONNACK,
  CONNECT,
  DISCONNECT,
  malformed,
  PUBACK,
  PUBCOMP,
  PUBLISH,
  PUBREC,
  PUBREL,
  protocolError,
  Reason,
  SUBACK,
  SUBSCRIBE,
  UNSUBACK,
  UNSUBSCRIBE,
  WireError,
} from './protocol.ts'

/** Stands where a packet type would, for the will's own properties. No packet has type 0. */
export const WILL = 0

/** In any packet, from either side. 16 MiB hold three million, and checking those would keep everyone waiting. */
const MOST_PROPERTIES = 50_000

export type Kind = 'byte' | 'u16' | 'u32' | 'varint' | 'string' | 'binary' | 'pair'
export type Value = number | string | Buffer | [name: string, value: string]

const MESSAGES = [PUBLISH, WILL]
const REPLIES = [CONNACK, PUBACK, PUBREC, PUBREL, PUBCOMP, SUBACK, UNSUBACK, DISCONNECT, AUTH]

// MQTT 5, table 2-4: identifier, type, and the packets that may carry it.
const TABLE = {
  payloadFormatIndicator: [0x01, 'byte', MESSAGES],
  messageExpiryInterval: [0x02, 'u32', MESSAGES],
  contentType: [0x03, 'string', MESSAGES],
  responseTopic: [0x08, 'string', MESSAGES],
  correlationData: [0x09, 'binary', MESSAGES],
  subscriptionIdentifier: [0x0b, 'varint', [PUBLISH, SUBSCRIBE]],
  sessionExpiryInterval: [0x11, 'u32', [CONNECT, CONNACK, DISCONNECT]],
  assignedClientIdentifier: [0x12, 'string', [CONNACK]],
  serverKeepAlive: [0x13, 'u16', [CONNACK]],
  authenticationMethod: [0x15, 'string', [CONNECT, CONNACK, AUTH]],
  authenticationData: [0x16, 'binary', [CONNECT, CONNACK, AUTH]],
  requestProblemInformation: [0x17, 'byte', [CONNECT]],
  willDelayInterval: [0x18, 'u32', [WILL]],
  requestResponseInformation: [0x19, 'byte', [CONNECT]],
  responseInformation: [0x1a, 'string', [CONNACK]],
  serverReference: [0x1c, 'string', [CONNACK, DISCONNECT]],
  reasonString: [0x1f, 'string', REPLIES],
  receiveMaximum: [0x21, 'u16', [CONNECT, CONNACK]],
  topicAliasMaximum: [0x22, 'u16', [CONNECT, CONNACK]],
  topicAlias: [0x23, 'u16', [PUBLISH]],
  maximumQoS: [0x24, 'byte', [CONNACK]],
  retainAvailable: [0x25, 'byte', [CONNACK]],
  userProperties: [0x26, 'pair', [...MESSAGES, ...REPLIES, CONNECT, SUBSCRIBE, UNSUBSCRIBE]],
  maximumPacketSize: [0x27, 'u32', [CONNECT, CONNACK]],
  wildcardSubscriptionAvailable: [0x28, 'byte', [CONNACK]],
  subscriptionIdentifiersAvailable: [0x29, 'byte', [CONNACK]],
  sharedSubscriptionAvailable: [0x2a, 'byte', [CONNACK]],
} as const satisfies Record<string, readonly [number, Kind, readonly number[]]>

export type PropertyName = keyof typeof TABLE
type KindOf<Name extends PropertyName> = (typeof TABLE)[Name][1]
type ValueOf<Name extends PropertyName> = KindOf<Name> extends 'string' ? string : number

// Values outside these are a Protocol Error. A topic alias has a reason code of its own, so the session checks it. What a
// CONNACK says of the broker's features is for the device to judge.
const RANGES: Partial<Record<PropertyName, [least: number, most: number]>> = {
  subscriptionIdentifier: [1, Infinity],
  receiveMaximum: [1, Infinity],
  maximumPacketSize: [1, Infinity],
  requestProblemInformation: [0, 1],
  requestResponseInformation: [0, 1],
}

export interface PropertyType {
  name: PropertyName
  id: number
  kind: Kind
  /** Its place in a set of properties. */
  bit: number
  /** The set of packet types that may carry it. */
  carriers: number
  /** The range of a numeric value. */
  least: number
  most: number
}

const TYPES = Object.entries(TABLE).map(([name, [id, kind, carriers]], index): PropertyType => {
  const set = carriers.reduce<number>((bits, type) => bits | (1 << type), 0)
  const [least, most] = RANGES[name as PropertyName] ?? [0, Infinity]
  return { name: name as PropertyName, id, kind, bit: 1 << index, carriers: set, least, most }
})
const BY_ID = Array.from({ length: 256 }, (_, id) => TYPES.find((type) => type.id === id))
export const Property = Object.fromEntries(TYPES.map((type) => [type.name, type])) as Record<PropertyName, PropertyType>

/** A packet's MQTT 5 properties, checked but not decoded. */
export class Properties {
  static readonly none = new Properties(Buffer.alloc(0), 0, 0, 0, 0)
  readonly count: number
  readonly #buffer: Buffer
  readonly #start: number
  readonly #end: number
  readonly #present: number

  private constructor(buffer: Buffer, start: number, end: number, present: number, count: number) {
    this.count = count
    this.#buffer = buffer
    this.#start = start
    this.#end = end
    this.#present = present
  }

  /** Reads the length and the properties that follow it. */
  static read(packet: Cursor, carrier: number): Properties {
    const start = packet.skip(packet.varint())
    if (start === packet.at) return Properties.none
    const cursor = new Cursor(packet.buffer, start, packet.at)
    const repeatable = Property.userProperties.bit | (carrier === PUBLISH ? Property.subscriptionIdentifier.bit : 0)
    let present = 0
    let count = 0
    for (; !cursor.done; count++) {
      if (count === MOST_PROPERTIES) {
        throw new WireError(Reason.quotaExceeded, `more than ${MOST_PROPERTIES} properties in one packet`)
      }
      const type = readType(cursor)
      if (!(type.carriers & (1 << carrier))) throw malformed(`the property ${type.name} does not belong in this packet`)
      if (present & type.bit & ~repeatable) throw protocolError(`the property ${type.name} occurs twice`)
      present |= type.bit
      skipValue(cursor, type)
    }
    return new Properties(packet.buffer, start, packet.at, present, count)
  }

  /** Without the length. */
  get bytes(): Buffer {
    return this.#buffer.subarray(this.#start, this.#end)
  }

  has(type: PropertyType): boolean {
    return (this.#present & type.bit) !== 0
  }

  /** The first value of a numeric or string property. */
  get<Name extends PropertyName>(name: Name): ValueOf<Name> | undefined {
    const wanted = Property[name]
    if (!this.has(wanted)) return undefined
    const cursor = new Cursor(this.#buffer, this.#start, this.#end)
    for (let type = readType(cursor); type !== wanted; type = readType(cursor)) skipValue(cursor, type)
    return readValue(cursor, wanted) as ValueOf<Name>
  }

  *[Symbol.iterator](): Generator<[PropertyType, Value]> {
    const cursor = new Cursor(this.#buffer, this.#start, this.#end)
    while (!cursor.done) {
      const type = readType(cursor)
      yield [type, readValue(cursor, type)]
    }
  }

  /** The bytes, with one property replaced where it stands, or else added. All others stay as they are. */
  with(type: PropertyType, value: Value): Buffer {
    const cursor = new Cursor(this.#buffer, this.#start, this.#end)
    let from = this.#end
    while (!cursor.done && from === this.#end) {
      const at = cursor.at
      const found = readType(cursor)
      skipValue(cursor, found)
      if (found === type) from = at
    }
    const before = this.#buffer.subarray(this.#start, from)
    return Buffer.concat([before, encodeProperty(type, value), this.#buffer.subarray(cursor.at, this.#end)])
  }

  /** The properties in bytes that `with` or `encodeProperty` made. */
  static of(bytes: Buffer, carrier: number): Properties {
    const whole = Buffer.concat([varint(bytes.length), bytes])
    return Properties.read(new Cursor(whole, 0, whole.length), carrier)
  }
}

function readType(cursor: Cursor): PropertyType {
  const id = cursor.byte()
  const type = BY_ID[id]
  if (!type) throw malformed(`there is no property 0x${id.toString(16)}`)
  return type
}

function skipValue(cursor: Cursor, type: PropertyType): void {
  switch (type.kind) {
    case 'pair':
      cursor.skipString('a user property')
      cursor.skipString('a user property')
      return
    case 'string':
      cursor.skipString(type.name)
      return
    case 'binary':
      cursor.skip(cursor.u16())
      return
    default: {
      const value = readValue(cursor, type) as number
      if (value < type.least || value > type.most) throw protocolError(`the property ${type.name} cannot be ${value}`)
    }
  }
}

function readValue(cursor: Cursor, { kind, name }: PropertyType): Value {
  switch (kind) {
    case 'byte':
      return cursor.byte()
    case 'u16':
      return cursor.u16()
    case 'u32':
      return cursor.u32()
    case 'varint':
      return cursor.varint()
    case 'string':
      return cursor.string(name)
    case 'binary':
      return Buffer.from(cursor.binary())
    case 'pair':
      return [cursor.string(name), cursor.string(name)]
  }
}

const SIZES = { byte: 1, u16: 2, u32: 4 } as const

export function encodeProperty({ id, kind }: PropertyType, value: Value): Buffer {
  if (typeof value !== 'number')
    return Buffer.concat([uint(id, 1), ...(Array.isArray(value) ? value : [value]).map(field)])
  return Buffer.concat([
    uint(id, 1),
    kind === 'varint' ? varint(value) : uint(value, SIZES[kind as keyof typeof SIZES]),
  ])
}
