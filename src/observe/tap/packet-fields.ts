// A packet's bytes as the fields of an event. Fields are taken by name, so a password or authentication data never are.
import type { ClientRecord } from '../../chain/client-record.ts'
import { namesCredential, WITHHELD, withoutTokens } from '../../runtime/text/credentials.ts'
import { readConnect } from '../../wire/connect.ts'
import { readConnack } from '../../wire/control.ts'
import { Cursor } from '../../wire/cursor.ts'
import { type Frame, firstByte, frameOf } from '../../wire/framer.ts'
import { Properties, Property } from '../../wire/properties.ts'
import * as wire from '../../wire/protocol.ts'
import { type MessageView, PublishView } from '../../wire/publish.ts'
import { type RequestedFilter, readFilterAnswer, readFilterRequest } from '../../wire/subscribe.ts'
import { TopicReader } from '../../wire/topic-name.ts'
import { encodePayload } from '../events/payload.ts'
import type * as events from '../events/types.ts'
import { credentialTest } from './attributes.ts'

/** Of a packet's user properties. The values beyond this are withheld unread. */
const MOST_EXAMINED = { count: 256, characters: 16_384 }
const topics = new TopicReader()

export function propertiesOf(properties: Properties): events.EventProperties | undefined {
  if (properties === Properties.none) return undefined
  const fields: events.EventProperties = {}
  for (const [type, value] of properties) {
    if (type === Property.authenticationData) continue
    if (Array.isArray(value)) {
      fields.userProperties ??= []
      fields.userProperties.push(value)
    } else if (type === Property.subscriptionIdentifier) {
      fields.subscriptionIdentifier ??= []
      fields.subscriptionIdentifier.push(value as number)
    } else fields[type.name as string] = Buffer.isBuffer(value) ? value.toString('base64') : value
  }
  return fields
}

/** Services carry tokens in user properties. Only those of a PUBLISH are the message, and stay as they are. */
function withoutCredentials(properties: Properties, client: ClientRecord): events.EventProperties | undefined {
  const fields = propertiesOf(properties)
  if (fields?.reasonString) fields.reasonString = withoutTokens(fields.reasonString)
  if (!fields?.userProperties) return fields
  const isCredential = credentialTest(client)
  let characters = 0
  for (const [index, pair] of fields.userProperties.entries()) {
    characters += pair[1].length
    const isBeyond = index >= MOST_EXAMINED.count || characters > MOST_EXAMINED.characters
    if (isBeyond || namesCredential(pair[0]) || isCredential(pair[1])) pair[1] = WITHHELD
  }
  return fields
}

export function messageOf(view: MessageView, maxPayload: number): events.EventMessage {
  const { topic, qos, retain } = view
  return { topic, qos, retain, ...encodePayload(view.payload, maxPayload), properties: propertiesOf(view.properties) }
}

export function willFields(view: MessageView, client: ClientRecord, maxPayload: number): events.EventMessage {
  return { ...messageOf(view, maxPayload), properties: withoutCredentials(view.properties, client) }
}

export const viewOf = (bytes: Buffer, version: wire.Version): PublishView =>
  new PublishView(frameOf(bytes), version, topics)

function filterOf({ text: filter, options }: RequestedFilter): events.EventFilter | { filter: string } {
  if (options === undefined) return { filter }
  return {
    filter,
    qos: (options & 3) as wire.QoS,
    noLocal: (options & 4) !== 0 || undefined,
    retainAsPublished: (options & 8) !== 0 || undefined,
    retainHandling: options >> 4 || undefined,
  }
}

function connectOf(frame: Frame, client: ClientRecord, maxPayload: number): events.ConnectFields {
  const { id, cleanStart, keepAlive, password, will, properties } = readConnect(frame)
  return {
    clientId: withoutTokens(id),
    cleanStart,
    keepAlive,
    hasPassword: password !== undefined,
    will: will && willFields(will, client, maxPayload),
    properties: withoutCredentials(properties, client),
  }
}

/** For any valid packet but PUBLISH. */
export function controlFields(bytes: Buffer, client: ClientRecord, maxPayload: number): object {
  const { version } = client
  const frame = frameOf(bytes)
  const type = firstByte(frame) >> 4
  const cursor = Cursor.body(frame)
  const nextProperties = (): Properties =>
    version === 5 && !cursor.done ? Properties.read(cursor, type) : Properties.none
  const nextCode = (): number => (cursor.done ? 0 : cursor.byte())
  switch (type) {
    case wire.CONNECT:
      return connectOf(frame, client, maxPayload)
    case wire.CONNACK: {
      const { code, sessionPresent, properties } = readConnack(frame, version)
      return { code, sessionPresent, properties: withoutCredentials(properties, client) }
    }
    case wire.SUBSCRIBE:
    case wire.UNSUBSCRIBE: {
      const filters = readFilterRequest(frame, version, Number.POSITIVE_INFINITY).filters.map(filterOf)
      return { packetId: cursor.u16(), filters, properties: withoutCredentials(nextProperties(), client) }
    }
    case wire.SUBACK:
    case wire.UNSUBACK: {
      const codes = [...readFilterAnswer(frame, version).codes]
      return { packetId: cursor.u16(), codes, properties: withoutCredentials(nextProperties(), client) }
    }
    case wire.PINGREQ:
    case wire.PINGRESP:
      return {}
    case wire.DISCONNECT:
    case wire.AUTH:
      return { code: nextCode(), properties: withoutCredentials(nextProperties(), client) }
    default:
      return { packetId: cursor.u16(), code: nextCode(), properties: withoutCredentials(nextProperties(), client) }
  }
}
