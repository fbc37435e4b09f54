import { Cursor } from './cursor.ts'
import { type Frame, firstByte } from './framer.ts'
import { Properties } from './properties.ts'
import {
  AUTH,
  CONNACK,
  CONNECT,
  DISCONNECT,
  type Direction,
  malformed,
  PINGREQ,
  PINGRESP,
  PUBREL,
  packetName,
  protocolError,
  SUBACK,
  SUBSCRIBE,
  UNSUBACK,
  UNSUBSCRIBE,
  type Version,
} from './protocol.ts'

const setOf = (...types: number[]): number => types.reduce((bits, type) => bits | (1 << type), 0)
const ONLY_UP = setOf(CONNECT, SUBSCRIBE, UNSUBSCRIBE, PINGREQ)
const ONLY_DOWN = setOf(CONNACK, SUBACK, UNSUBACK, PINGRESP)
const FLAGGED = setOf(PUBREL, SUBSCRIBE, UNSUBSCRIBE)

/** Checks the fixed header of any packet but PUBLISH: its flags, and that it may travel this way. Returns its type. */
export function readControlType(frame: Frame, version: Version, direction: Direction): number {
  const type = firstByte(frame) >> 4
  const bit = 1 << type
  if (type === 0 || (type === AUTH && version < 5)) throw malformed(`packet type ${type} is reserved`)
  // MQTT 3.1 gives the flags no fixed values, and repeats a SUBSCRIBE with DUP set.
  if (version > 3 && (firstByte(frame) & 0x0f) !== (bit & FLAGGED ? 2 : 0)) {
    throw malformed(`a ${packetName(type).toUpperCase()} has the wrong flags`)
  }
  const foreign = direction === 'up' ? ONLY_DOWN : ONLY_UP | (version < 5 ? 1 << DISCONNECT : 0)
  if (bit & foreign) throw protocolError(`a ${packetName(type).toUpperCase()} cannot be sent in this direction`)
  return type
}

export interface Outcome {
  code: number
  properties: Properties
}

/** The reason code and properties that end an MQTT 5 packet, either of which may be left out. */
function readOutcome(cursor: Cursor, type: number, version: Version): Outcome {
  const code = version === 5 && !cursor.done ? cursor.byte() : 0
  const properties = version === 5 && !cursor.done ? Properties.read(cursor, type) : Properties.none
  cursor.finish()
  return { code, properties }
}

/** PUBACK, PUBREC, PUBREL or PUBCOMP. */
export function readAck(frame: Frame, type: number, version: Version): { id: number; code: number } {
  const cursor = Cursor.body(frame)
  return { id: cursor.packetId(), code: readOutcome(cursor, type, version).code }
}

/** DISCONNECT or AUTH. */
export function readNotice(frame: Frame, type: number, version: Version): Outcome {
  return readOutcome(Cursor.body(frame), type, version)
}

/** PINGREQ or PINGRESP. */
export function readPing(frame: Frame): void {
  Cursor.body(frame).finish()
}

export interface Connack {
  sessionPresent: boolean
  code: number
  properties: Properties
}

export function readConnack(frame: Frame, version: Version): Connack {
  const cursor = Cursor.body(frame)
  const sessionPresent = (cursor.byte() & 1) === 1
  const code = cursor.byte()
  // A broker without MQTT 5 refuses such a client in its own, shorter form.
  const properties = version === 5 && !(cursor.done && code !== 0) ? Properties.read(cursor, CONNACK) : Properties.none
  cursor.finish()
  return { sessionPresent, code, properties }
}
