// The CONNECT and the CONNACK, between MQTT 5 and 3.1.1.
import { randomBytes } from 'node:crypto'
import { type Connect, rewriteConnect } from '../../wire/connect.ts'
import { EMPTY, field, uint } from '../../wire/encode.ts'
import { encodeProperty, Property } from '../../wire/properties.ts'
import { LARGEST_PACKET, type QoS, Reason, WireError } from '../../wire/protocol.ts'
import { encodeConnack, reasonProperties } from '../../wire/replies.ts'
import { Unavailable } from './codes.ts'

const NEVER_EXPIRES = 0xffff_ffff
/** The most that a packet's header, identifier and property length take. */
const OVERHEAD = 10

/** What an MQTT 5 client asked for in its CONNECT. */
export class Terms {
  readonly id: string
  /** Whether mproxy chose the id, which a 3.1.1 broker could not tell the client. */
  readonly assigned: boolean
  readonly cleanStart: boolean
  /** Whether the session is to outlive the connection. */
  readonly persistent: boolean
  readonly hasWill: boolean
  /** The broker's. It is set before the CONNECT is sent. */
  maximumQoS: QoS = 0
  /** The most that a subscription is granted. It is set before the CONNACK is sent. */
  subscriptionQoS = 0
  readonly receiveMaximum: number
  readonly packetMaximum: number
  readonly problemInformation: boolean
  readonly #hasAuthMethod: boolean
  readonly #willQoS: number
  /** As Latin-1, since a small Buffer would keep a slab of Node's pool alive for as long as the connection. */
  readonly #withWill: string
  readonly #withoutWill: string

  constructor(connect: Connect) {
    const { properties, will, password } = connect
    this.assigned = connect.id === ''
    // At most 23 letters and digits, which every broker takes [MQTT-3.1.3-5].
    this.id = connect.id || `mproxy${randomBytes(8).toString('hex')}`
    this.cleanStart = connect.cleanStart
    this.persistent = (properties.get('sessionExpiryInterval') ?? 0) > 0
    this.hasWill = will !== undefined
    this.receiveMaximum = properties.get('receiveMaximum') ?? 65_535
    this.packetMaximum = properties.get('maximumPacketSize') ?? LARGEST_PACKET
    this.problemInformation = properties.get('requestProblemInformation') !== 0
    this.#hasAuthMethod = properties.has(Property.authenticationMethod)
    this.#willQoS = will?.qos ?? 0

    const head = Buffer.concat([field('MQTT'), Buffer.from([4, 0]), uint(connect.keepAlive, 2)])
    const old: Connect = { ...connect, version: 4, cleanStart: false, head, tail: EMPTY }
    // 3.1.1 has no password without a username [MQTT-3.1.2-22], but a username may be empty.
    const login = { id: this.id, username: connect.username ?? (password && ''), password }
    this.#withoutWill = rewriteConnect(old, { ...login, will: undefined }).toString('latin1')
    this.#withWill = will
      ? rewriteConnect(old, { ...login, will: { ...will, properties: EMPTY } }).toString('latin1')
      : this.#withoutWill
  }

  /** Why the broker cannot serve it. */
  refusal(): WireError | undefined {
    if (this.#hasAuthMethod) {
      return new WireError(Reason.badAuthMethod, 'the broker speaks MQTT 3.1.1, which has no AUTH exchange')
    }
    return this.#willQoS > this.maximumQoS ? qosRefusal(this.#willQoS) : undefined
  }

  /** The client's CONNECT in 3.1.1. */
  connect(cleanSession: boolean): Buffer {
    return copyOf(this.#withWill, cleanSession)
  }

  /** A CONNECT whose only effect is that the broker discards the client's session. */
  discardingConnect(): Buffer {
    return copyOf(this.#withoutWill, true)
  }

  accepted(sessionPresent: boolean): Buffer {
    const id = this.assigned ? [encodeProperty(Property.assignedClientIdentifier, this.id)] : []
    const all = Buffer.concat([
      ...id,
      // That Topic Alias Maximum is absent says that there are no aliases.
      encodeProperty(Property.sharedSubscriptionAvailable, 0),
      encodeProperty(Property.subscriptionIdentifiersAvailable, 0),
      this.maximumQoS < 2 ? encodeProperty(Property.maximumQoS, this.maximumQoS) : EMPTY,
      this.persistent ? encodeProperty(Property.sessionExpiryInterval, NEVER_EXPIRES) : EMPTY,
    ])
    const connack = encodeConnack(5, sessionPresent, Reason.success, all)
    if (connack.length <= this.packetMaximum) return connack
    return encodeConnack(5, sessionPresent, Reason.success, Buffer.concat(id))
  }

  /** A reason string for a packet with this many codes, if the client has room for one. */
  reason(text: string, codes = 1): Buffer {
    const properties = reasonProperties(text)
    return properties.length + codes + OVERHEAD <= this.packetMaximum ? properties : EMPTY
  }
}

export const qosRefusal = (qos: number): WireError => new WireError(Unavailable.qos, `the broker has no QoS ${qos}`)

const PROTOCOL = '\0\x04MQTT\x04'
const CLEAN_SESSION = 0x02

function copyOf(connect: string, cleanSession: boolean): Buffer {
  const copy = Buffer.from(connect, 'latin1')
  const flagsAt = connect.indexOf(PROTOCOL) + PROTOCOL.length
  if (cleanSession) copy.writeUInt8(copy.readUInt8(flagsAt) | CLEAN_SESSION, flagsAt)
  return copy
}
