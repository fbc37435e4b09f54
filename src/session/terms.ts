// What mproxy changes in the MQTT 5 packets that settle a connection's terms.
import type { Connack, Outcome } from '../wire/control.ts'
import { EMPTY } from '../wire/encode.ts'
import { Properties, Property } from '../wire/properties.ts'
import { CONNACK, LARGEST_PACKET } from '../wire/protocol.ts'
import { encodeConnack, encodeDisconnect, propertiesWithout } from '../wire/replies.ts'

/** The most that a prefix adds to a PUBLISH: it goes on the topic and the response topic, and two lengths may grow. */
function growth(prefix: string): number {
  return prefix === '' ? 0 : 2 * Buffer.byteLength(prefix) + 4
}

/** The CONNECT's properties, with room for the prefix in the device's packet size. Undefined where they can stay. */
export function widenConnect(properties: Properties, prefix: string): Buffer | undefined {
  const size = properties.get('maximumPacketSize')
  if (size === undefined || size >= LARGEST_PACKET || prefix === '') return undefined
  return properties.with(Property.maximumPacketSize, Math.min(size + growth(prefix), LARGEST_PACKET))
}

export interface ConnackTerms {
  prefix: string
  /** mproxy's own limit, and what the device takes. */
  maxPacketSize: number
  deviceMaximum: number
  /** Whether the broker was told more than that. */
  widened: boolean
  /** The id that a hook chose for a device that gave none. */
  id: string | undefined
}

/** Adds what only mproxy knows, and removes a Server Reference, which would point the device past the proxy. */
export function amendConnack(received: Buffer, connack: Connack, terms: ConnackTerms): Buffer {
  let { properties } = connack
  const change = (bytes: Buffer): void => {
    properties = Properties.of(bytes, CONNACK)
  }
  const encode = (): Buffer =>
    properties === connack.properties
      ? received
      : encodeConnack(5, connack.sessionPresent, connack.code, properties.bytes)
  if (properties.has(Property.serverReference)) change(propertiesWithout(properties, Property.serverReference))
  if (received.length > terms.deviceMaximum && terms.widened) {
    change(propertiesWithout(properties, Property.reasonString, Property.userProperties))
  }
  const plain = encode()
  if (connack.code !== 0) return plain
  const atBroker = properties.get('maximumPacketSize')
  const size = Math.min(terms.maxPacketSize, atBroker === undefined ? LARGEST_PACKET : atBroker - growth(terms.prefix))
  if (size < (atBroker ?? LARGEST_PACKET)) change(properties.with(Property.maximumPacketSize, Math.max(size, 1)))
  if (terms.id && terms.id !== properties.get('assignedClientIdentifier')) {
    change(properties.with(Property.assignedClientIdentifier, terms.id))
  }
  const amended = encode()
  return amended.length <= terms.deviceMaximum ? amended : plain
}

/** The broker's DISCONNECT without a Server Reference, and within `room` bytes. */
export function amendDisconnect(received: Buffer, { code, properties }: Outcome, room: number): Buffer {
  const sent = properties.has(Property.serverReference)
    ? encodeDisconnect(code, propertiesWithout(properties, Property.serverReference))
    : received
  return sent.length <= room ? sent : encodeDisconnect(code, EMPTY)
}
