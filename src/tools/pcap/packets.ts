// An event as the MQTT packet that the device sent or got. A recording has no credentials, so neither has this.

import { decodePayload } from '../../observe/events/payload.ts'
import type {
  ConnectFields,
  EventClient,
  EventFilter,
  EventProperties,
  PacketEvent,
} from '../../observe/events/types.ts'
import { EMPTY, encodeFrame, field, sized, uint } from '../../wire/encode.ts'
import { encodeProperty, Property, type PropertyName, type Value } from '../../wire/properties.ts'
import { CONNECT, PACKET_NAMES } from '../../wire/protocol.ts'

const FLAGGED = ['pubrel', 'subscribe', 'unsubscribe']

function propertyBytes({ version }: EventClient, properties: EventProperties = {}): Buffer {
  if (version < 5) return EMPTY
  const parts = Object.entries(properties).flatMap(([name, value]) => {
    const type = Property[name as PropertyName]
    if (value === undefined) return []
    const values = Array.isArray(value)
      ? value
      : [type.kind === 'binary' ? Buffer.from(value as string, 'base64') : value]
    return values.map((each) => encodeProperty(type, each as Value))
  })
  return sized(parts)
}

const bit = (set: unknown, value: number): number => (set ? value : 0)

export function encodeConnect(client: EventClient, fields: Omit<ConnectFields, 'hasPassword'>): Buffer {
  const { version, username } = client
  const { clientId, cleanStart, keepAlive, will, properties } = fields
  const willFlags = will ? 0x04 | (will.qos << 3) | bit(will.retain, 0x20) : 0
  return encodeFrame(CONNECT << 4, [
    field(version === 3 ? 'MQIsdp' : 'MQTT'),
    Buffer.from([version, bit(cleanStart, 0x02) | willFlags | bit(username !== undefined, 0x80)]),
    uint(keepAlive, 2),
    propertyBytes(client, properties),
    field(clientId),
    ...(will ? [propertyBytes(client, will.properties), field(will.topic), field(decodePayload(will))] : []),
    username === undefined ? EMPTY : field(username),
  ])
}

const optionsOf = ({ qos, noLocal, retainAsPublished, retainHandling = 0 }: EventFilter): Buffer =>
  uint(qos | bit(noLocal, 4) | bit(retainAsPublished, 8) | (retainHandling << 4), 1)

export function encodePacket(event: PacketEvent): Buffer {
  const { client, type } = event
  const first = (PACKET_NAMES.indexOf(type) << 4) | bit(FLAGGED.includes(type), 2)
  const properties = propertyBytes(client, 'properties' in event ? event.properties : undefined)
  const reason = (code: number): Buffer[] => {
    const isSaid = client.version === 5 && (code !== 0 || properties.length > 1)
    return isSaid ? [uint(code, 1), properties] : []
  }
  switch (event.type) {
    case 'connect':
      return encodeConnect(client, event)
    case 'connack':
      return encodeFrame(first, [Buffer.from([Number(event.sessionPresent), event.code]), properties])
    case 'publish': {
      const { topic, qos, retain, dup, packetId = 1 } = event
      const flags = bit(dup, 8) | (qos << 1) | bit(retain, 1)
      return encodeFrame(first | flags, [
        field(topic),
        qos ? uint(packetId, 2) : EMPTY,
        properties,
        decodePayload(event),
      ])
    }
    case 'subscribe': {
      const filters = event.filters.flatMap((each) => [field(each.filter), optionsOf(each)])
      return encodeFrame(first, [uint(event.packetId, 2), properties].concat(filters))
    }
    case 'unsubscribe':
      return encodeFrame(
        first,
        [uint(event.packetId, 2), properties].concat(event.filters.map(({ filter }) => field(filter))),
      )
    case 'suback':
    case 'unsuback':
      return encodeFrame(first, [uint(event.packetId, 2), properties, Buffer.from(event.codes)])
    case 'pingreq':
    case 'pingresp':
      return encodeFrame(first, [])
    case 'disconnect':
    case 'auth':
      return encodeFrame(first, reason(event.code))
    default:
      return encodeFrame(first, [uint(event.packetId, 2), ...reason(event.code)])
  }
}
