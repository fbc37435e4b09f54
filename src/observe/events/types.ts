// What the tap sends and a recording holds, one JSON object a line. This is format version 1, which every later release
// must read: add optional fields and new types, and change nothing. Types only, without imports, so that the page can use it.

export type QoS = 0 | 1 | 2

/** A list's items are never lists. `{}` stands for a value that is no text, is too long, or is a credential. */
export type AttributeValue = AttributeItem | AttributeItem[]
export type AttributeItem = string | number | boolean | Record<string, never>

/** Who a connection is, as rules see it. Every event of a connection has it whole, so a reader needs no state. */
export interface EventClient {
  /** Names one connection. It is opaque, and no other connection has it, not after a restart either. */
  connection: string
  id: string
  username?: string
  tenant?: string
  /** 3 is MQTT 3.1, and 4 is MQTT 3.1.1. */
  version: 3 | 4 | 5
  address: string
  port: number
  /** Of those that the header names, the ones that this client has, each under the name that a rule would give it. */
  attributes?: Record<string, AttributeValue>
}

/** A packet's MQTT 5 properties, but for the authentication data. Flags are 0 or 1, as on the wire. */
export interface EventProperties {
  payloadFormatIndicator?: number
  messageExpiryInterval?: number
  contentType?: string
  responseTopic?: string
  /** In base64. */
  correlationData?: string
  subscriptionIdentifier?: number[]
  /** In their order on the wire. */
  userProperties?: [name: string, value: string][]
  reasonString?: string
  [name: string]: number | string | number[] | [string, string][] | undefined
}

export interface Payload {
  /** The text itself, or else base64. */
  payload: string
  encoding?: 'base64'
  /** Only where `payload` is just the beginning: the size of the whole, in bytes. */
  payloadSize?: number
}

export type JsonValue = string | number | boolean | null | JsonValue[] | { [key: string]: JsonValue }

/**
 * What a decoder made of a payload. `format` is the decoder's, or `gzip` for a compressed payload that has none. In
 * `value`, bytes are in base64, and an integer that a double cannot hold is a string of its digits.
 */
export type Decoded = { format: string; value: JsonValue } | { format: string; error: string }

/** A publish or a will. */
export interface EventMessage extends Payload {
  /** Whole, also where an alias stood for it. Empty only for a dropped delivery from outside the client's prefix. */
  topic: string
  qos: QoS
  retain: boolean
  properties?: EventProperties
  /** Only for display. The payload stays as it was. */
  decoded?: Decoded
}

export interface EventFilter {
  /** As it was sent, with its `$share/GROUP/`. */
  filter: string
  qos: QoS
  noLocal?: boolean
  retainAsPublished?: boolean
  retainHandling?: number
}

export interface EventGrant {
  permission: 'allow' | 'deny'
  action: 'publish' | 'subscribe' | 'all'
  topics?: string[]
  qos?: QoS[]
  retain?: boolean
  receive?: boolean
}

export interface EventDenial {
  action: 'connect' | 'publish' | 'will' | 'subscribe' | 'unsubscribe' | 'receive'
  /** The topic, or the filter without its `$share/GROUP/`. */
  topic?: string
  /** A hook's name, or `broker`. */
  by: string
  rule?: string
  reason: string
  detail?: string
  code: string
  /** It was only reported, and passed. */
  shadow?: boolean
}

interface OfConnection {
  /** In milliseconds since 1970. */
  time: number
  client: EventClient
}

/** A packet's fields are those on the device's side, which is what rules speak of. `broker` has what differs on the other. */
interface OfPacket<Fields> extends OfConnection {
  /** `up` is from the device toward the broker. */
  direction: 'up' | 'down'
  /** `dropped`: it was not passed on. `made`: mproxy sent it itself. */
  outcome: 'passed' | 'changed' | 'dropped' | 'made'
  /** In bytes. */
  size: number
  /** A refusal by the broker stands on its answer: the CONNACK, SUBACK, PUBACK or PUBREC. */
  denials?: EventDenial[]
  broker?: Partial<Fields>
}

/** The username is `client.username`. */
export interface ConnectFields {
  /** As it was sent. A hook may have made another `client.id` of it. */
  clientId: string
  cleanStart: boolean
  keepAlive: number
  hasPassword: boolean
  /** `null` only under `broker`: the will was taken out. */
  will?: EventMessage | null
  properties?: EventProperties
}

export interface ConnackFields {
  code: number
  sessionPresent: boolean
  properties?: EventProperties
}

export interface PublishFields extends EventMessage {
  packetId?: number
  dup?: boolean
}

export interface AckFields {
  packetId: number
  code: number
  properties?: EventProperties
}

export interface SubscribeFields {
  packetId: number
  filters: EventFilter[]
  properties?: EventProperties
}

export interface UnsubscribeFields {
  packetId: number
  filters: { filter: string }[]
  properties?: EventProperties
}

export interface AnswerFields {
  packetId: number
  /** One for each filter. An UNSUBACK before MQTT 5 has none. */
  codes: number[]
  properties?: EventProperties
}

export interface NoticeFields {
  code: number
  properties?: EventProperties
}

type Packet<Type, Fields> = { type: Type } & OfPacket<Fields> & Fields

/** `grants` are those that the client's token or HTTP reply gave it. */
export type ConnectEvent = Packet<'connect', ConnectFields> & { grants?: EventGrant[] }
export type ConnackEvent = Packet<'connack', ConnackFields>
/** `up` is a publish, and `down` a delivery. */
export type PublishEvent = Packet<'publish', PublishFields>
export type AckEvent = Packet<'puback' | 'pubrec' | 'pubrel' | 'pubcomp', AckFields>
export type SubscribeEvent = Packet<'subscribe', SubscribeFields>
export type UnsubscribeEvent = Packet<'unsubscribe', UnsubscribeFields>
export type AnswerEvent = Packet<'suback' | 'unsuback', AnswerFields>
export type PingEvent = Packet<'pingreq' | 'pingresp', object>
export type NoticeEvent = Packet<'disconnect' | 'auth', NoticeFields>

export type PacketEvent =
  | ConnectEvent
  | ConnackEvent
  | PublishEvent
  | AckEvent
  | SubscribeEvent
  | UnsubscribeEvent
  | AnswerEvent
  | PingEvent
  | NoticeEvent

/** Stands in for the CONNECT and SUBSCRIBE packets of a connection that is older than the watch, before its first event. */
export interface PresentEvent extends OfConnection {
  type: 'present'
  connectedAt: number
  cleanStart: boolean
  keepAlive: number
  /** It resumed a session, whose earlier subscriptions are not among these. */
  sessionPresent?: boolean
  /** Those that were allowed, as the device sent them. */
  subscriptions: EventFilter[]
  will?: EventMessage
  grants?: EventGrant[]
}

export interface ClosedEvent extends OfConnection {
  type: 'closed'
  /** `client`, `lost`, `broker`, `refused`, `protocol`, `timeout`, `kicked`, `expired`, `shutdown` or `internal`. */
  cause: string
  reason: string
  /** Why the broker may have closed it: a guess, in words for a person. */
  hint?: string
}

/** Something that mproxy noticed of a connection, and that no packet shows. */
export interface NoteEvent extends OfConnection {
  type: 'note'
  /** Such as `throttled` or `slow-subscriber`. */
  code: string
  detail: string
}

export type ClientEvent = PacketEvent | PresentEvent | ClosedEvent | NoteEvent

/** Events that fitted the filter are missing here. */
export interface GapEvent {
  type: 'gap'
  time: number
  missed: number
  /**
   * `slow`: the watcher fell behind. `rate`: it asked for no more. `size`: too large for a line. `fault`: a defect.
   * `sampled`: history only counted them. `evicted`: history has given them up for newer ones.
   */
  cause: string
  /** Where history knows whose they were. */
  clientId?: string
  tenant?: string
}

export type TapEvent = ClientEvent | GapEvent

/** One client id of one tenant, across its connections. The counts are from `firstSeen` on. */
export interface DeviceSummary {
  id: string
  tenant?: string
  /** These two are from its last connection; from its last failed login only if it never got in. */
  username?: string
  address: string
  connected: boolean
  /** Those that were accepted. */
  connections: number
  failedLogins: number
  messages: { up: number; down: number }
  bytes: { up: number; down: number }
  refusals: number
  firstSeen: number
  lastSeen: number
  lastClose?: { time: number; cause: string; reason: string }
}

/** All that is given must hold. In `clientId`, `username` and `tenant`, `*` is a wildcard. */
export interface EventSelection {
  /** A topic filter. */
  topic?: string
  clientId?: string
  username?: string
  tenant?: string
  connection?: string
  /** Only events with a refusal, and ends for a protocol error. */
  denied?: boolean
  types?: string[]
  /** Only messages with this text in their payload, or in its decoded value. */
  grep?: string
}

/** The first line. */
export interface Header {
  type: 'header'
  format: 'mproxy-recording'
  version: 1
  time: number
  /** The release that wrote it. */
  mproxy: string
  /** Empty where all traffic was taken. */
  filter: EventSelection
  /** The names of the attributes that events carry. Nothing is known of any other. */
  attributes: string[]
  /** Where it begins in the past: from when. Those events are from history, which samples messages and cuts payloads. */
  since?: number
}

/** The last line. A recording without it was cut short. */
export interface End {
  type: 'end'
  time: number
  reason: string
}

/** Sent by the proxy while all is quiet, and never recorded. */
export interface Heartbeat {
  type: 'heartbeat'
  time: number
}

export type TapLine = Header | TapEvent | Heartbeat | End
