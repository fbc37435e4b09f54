/** 3 is MQTT 3.1, and 4 is MQTT 3.1.1. */
export type Version = 3 | 4 | 5
export type QoS = 0 | 1 | 2
/** `up` is from the device toward the broker. */
export type Direction = 'up' | 'down'

export const CONNECT = 1
export const CONNACK = 2
export const PUBLISH = 3
export const PUBACK = 4
export const PUBREC = 5
export const PUBREL = 6
export const PUBCOMP = 7
export const SUBSCRIBE = 8
export const SUBACK = 9
export const UNSUBSCRIBE = 10
export const UNSUBACK = 11
export const PINGREQ = 12
export const PINGRESP = 13
export const DISCONNECT = 14
export const AUTH = 15

/** By packet type, in mqtt-packet's spelling. */
export const PACKET_NAMES = [
  'reserved',
  'connect',
  'connack',
  'publish',
  'puback',
  'pubrec',
  'pubrel',
  'pubcomp',
  'subscribe',
  'suback',
  'unsubscribe',
  'unsuback',
  'pingreq',
  'pingresp',
  'disconnect',
  'auth',
] as const

export type PacketName = (typeof PACKET_NAMES)[number]

export const packetName = (type: number): PacketName => PACKET_NAMES[type] ?? 'reserved'

/** The largest packet that the protocol can express, with its fixed header. */
export const LARGEST_PACKET = 268_435_455 + 5

/** The MQTT 5 reason codes that mproxy sends. */
export const Reason = {
  success: 0x00,
  unspecified: 0x80,
  malformed: 0x81,
  protocolError: 0x82,
  unsupportedVersion: 0x84,
  badClientId: 0x85,
  badCredentials: 0x86,
  notAuthorized: 0x87,
  unavailable: 0x88,
  banned: 0x8a,
  shuttingDown: 0x8b,
  badAuthMethod: 0x8c,
  keepAliveTimeout: 0x8d,
  takenOver: 0x8e,
  badFilter: 0x8f,
  badTopic: 0x90,
  badTopicAlias: 0x94,
  tooLarge: 0x95,
  quotaExceeded: 0x97,
  administrative: 0x98,
  badPayload: 0x99,
  unsupportedShare: 0x9e,
} as const

export const isFailure = (code: number): boolean => code >= 0x80

/** The peer broke the protocol. Its connection ends, and `code` tells an MQTT 5 peer why. */
export class WireError extends Error {
  readonly code: number

  constructor(code: number, message: string) {
    super(message)
    this.code = code
  }
}

/** A peer's text, for an error's message. */
export const quoted = (text: string): string => JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text)

export const malformed = (message: string): WireError => new WireError(Reason.malformed, message)
export const protocolError = (message: string): WireError => new WireError(Reason.protocolError, message)

/** A message's MQTT 5 properties, named as in MQTT.js. Topic aliases are resolved before anyone sees them. */
export interface MessageProperties {
  payloadFormatIndicator?: boolean
  messageExpiryInterval?: number
  contentType?: string
  responseTopic?: string
  correlationData?: Buffer
  /** A name that occurs more than once has a list. */
  userProperties?: Record<string, string | string[]>
  /** On deliveries only. */
  subscriptionIdentifier?: number | number[]
  /** On wills only. */
  willDelayInterval?: number
}

/** The reason that each return code of MQTT 3.1 and 3.1.1 stands for. */
export const RETURN_CODES: readonly number[] = [
  Reason.success,
  Reason.unsupportedVersion,
  Reason.badClientId,
  Reason.unavailable,
  Reason.badCredentials,
  Reason.notAuthorized,
]
