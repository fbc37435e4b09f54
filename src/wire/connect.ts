import { Cursor } from './cursor.ts'
import { EMPTY, encodeFrame, field, sized } from './encode.ts'
import { bytesOf, type Frame } from './framer.ts'
import { Properties, WILL } from './properties.ts'
import { CONNECT, malformed, protocolError, type QoS, Reason, type Version, WireError } from './protocol.ts'
import type { MessageView } from './publish.ts'
import { readTopicName } from './topic-name.ts'

const CLEAN_START = 0x02
const HAS_WILL = 0x04
const WILL_QOS = 0x18
const WILL_RETAIN = 0x20
const HAS_PASSWORD = 0x40
const HAS_USERNAME = 0x80
// Mosquitto's bridges set the top bit of the protocol level.
const LEVEL = 0x7f

export interface Connect {
  bytes: Buffer
  version: Version
  cleanStart: boolean
  keepAlive: number
  properties: Properties
  id: string
  will: MessageView | undefined
  username: string | undefined
  password: Buffer | undefined
  /** From the protocol name to the end of the properties: what no hook changes, but for the flags. */
  head: Buffer
  /** The bytes after `head`. */
  tail: Buffer
}

function readProtocol(cursor: Cursor): Version {
  const name = cursor.string('the protocol name')
  if (name !== 'MQTT' && name !== 'MQIsdp') throw malformed('the protocol name is not MQTT')
  const level = cursor.byte() & LEVEL
  if (name === 'MQTT' ? level === 4 || level === 5 : level === 3) return level as Version
  throw new WireError(Reason.unsupportedVersion, `protocol ${name} has no level ${level}`)
}

/** Read ahead of the rest, so that a fault further on can be answered in the device's own version. */
export const connectVersion = (frame: Frame): Version => readProtocol(Cursor.body(frame))

export function readConnect(frame: Frame): Connect {
  const cursor = Cursor.body(frame)
  const version = readProtocol(cursor)
  const flags = cursor.byte()
  if (version > 3) checkFlags(flags, version)
  const keepAlive = cursor.u16()
  const properties = version === 5 ? Properties.read(cursor, CONNECT) : Properties.none
  const head = frame.buffer.subarray(frame.body, cursor.at)
  const tail = frame.buffer.subarray(cursor.at, frame.end)
  const id = cursor.string('the client id')
  const will = flags & HAS_WILL ? readWill(cursor, flags, version) : undefined
  // MQTT 3.1 lets a packet end before the credentials that its flags announce.
  const follows = (flag: number): boolean => (flags & flag) !== 0 && !(version === 3 && cursor.done)
  const username = follows(HAS_USERNAME) ? cursor.string('the username') : undefined
  const password = follows(HAS_PASSWORD) ? cursor.binary() : undefined
  cursor.finish()
  const cleanStart = (flags & CLEAN_START) !== 0
  return { bytes: bytesOf(frame), version, cleanStart, keepAlive, properties, id, will, username, password, head, tail }
}

function checkFlags(flags: number, version: Version): void {
  if (flags & 1) throw malformed('the reserved connect flag is set')
  if (!(flags & HAS_WILL) && flags & (WILL_QOS | WILL_RETAIN)) throw malformed('will flags are set without a will')
  if (version === 4 && flags & HAS_PASSWORD && !(flags & HAS_USERNAME)) throw malformed('a password lacks its username')
}

function readWill(packet: Cursor, flags: number, version: Version): MessageView {
  if ((flags & WILL_QOS) === WILL_QOS) throw malformed('QoS 3 does not exist')
  const start = packet.at
  if (version === 5) packet.skip(packet.varint())
  packet.binary()
  packet.binary()
  // The will outlives its CONNECT, so it gets memory of its own: a slice would keep the whole read alive.
  const bytes = Buffer.allocUnsafeSlow(packet.at - start)
  packet.buffer.copy(bytes, 0, start, packet.at)
  const cursor = new Cursor(bytes, 0, bytes.length)
  const properties = version === 5 ? Properties.read(cursor, WILL) : Properties.none
  const topic = readTopicName(bytes, cursor.skip(cursor.u16()), cursor.at, 'the will topic')
  if (topic === '') throw protocolError('the will topic is empty')
  const qos = ((flags & WILL_QOS) >> 3) as QoS
  const retain = (flags & WILL_RETAIN) !== 0
  return { topic, qos, retain, dup: false, size: bytes.length, properties, payload: cursor.binary() }
}

export interface WillFields {
  topic: string
  qos: QoS
  retain: boolean
  properties: Buffer
  payload: Buffer
}

export interface ConnectFields {
  /** MQTT 5 only, and without their length. Absent where they stay as they are. */
  properties?: Buffer | undefined
  id: string
  will: WillFields | undefined
  username: string | undefined
  password: Buffer | undefined
}

/** The CONNECT with these fields; the very bytes that came, where they are the same. */
export function rewriteConnect(connect: Connect, { id, will, username, password, properties }: ConnectFields): Buffer {
  const parts = [field(id)]
  let flags = connect.cleanStart ? CLEAN_START : 0
  if (will) {
    flags |= HAS_WILL | (will.qos << 3) | (will.retain ? WILL_RETAIN : 0)
    parts.push(connect.version === 5 ? sized([will.properties]) : EMPTY, field(will.topic), field(will.payload))
  }
  if (username !== undefined) {
    flags |= HAS_USERNAME
    parts.push(field(username))
  }
  // Before MQTT 5, a password cannot go without a username [MQTT-3.1.2-22].
  if (password !== undefined && (username !== undefined || connect.version === 5)) {
    flags |= HAS_PASSWORD
    parts.push(field(password))
  }
  const tail = Buffer.concat(parts)
  const sameFields = (username === undefined) === (connect.username === undefined) && !will === !connect.will
  if (sameFields && !properties && will?.retain === connect.will?.retain && tail.equals(connect.tail))
    return connect.bytes
  const flagsAt = connect.head.readUInt16BE(0) + 3
  const head = Buffer.concat(properties ? [connect.head.subarray(0, flagsAt + 3), sized([properties])] : [connect.head])
  head[flagsAt] = flags
  return encodeFrame(CONNECT << 4, [head, tail])
}

/** What a connection that does not begin with a CONNECT most likely is. */
export function guessProtocol(first: Buffer): string {
  const text = first.toString('latin1', 0, 12)
  if (text.startsWith('PROXY ') || text.startsWith('\r\n\r\n\0')) {
    return 'a PROXY protocol header, but this listener has no proxyProtocol'
  }
  if (/^(GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT|PRI) /.test(text)) {
    return 'an HTTP request; WebSocket clients need a ws:// listener'
  }
  if (first[0] === 0x16) return 'a TLS handshake; TLS clients need an mqtts:// listener'
  if ((first[0] as number) >> 4 === 3) return 'a PUBLISH, or no MQTT at all; a client must send CONNECT first'
  return `the byte 0x${first.toString('hex', 0, 1)}; a client must send CONNECT first`
}
