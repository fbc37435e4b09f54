import { Cursor } from './cursor.ts'
import { EMPTY, encodeFrame, sized, uint, varintSize, writeVarint } from './encode.ts'
import { type Frame, firstByte } from './framer.ts'
import { Properties } from './properties.ts'
import { malformed, protocolError, Reason, SUBACK, SUBSCRIBE, type Version, WireError } from './protocol.ts'

export interface RequestedFilter {
  text: string
  /** The subscription options, whose lowest two bits are the QoS. Undefined in an UNSUBSCRIBE. */
  options: number | undefined
}

/** A SUBSCRIBE or an UNSUBSCRIBE. */
export interface FilterRequest<Filters = RequestedFilter[]> {
  first: number
  id: number
  /** The packet identifier and the properties. */
  head: Buffer
  filters: Filters
}

export function readFilterRequest(frame: Frame, version: Version, mostFilters: number): FilterRequest {
  const request = scanFilterRequest(frame, version, mostFilters)
  return { ...request, filters: [...request.filters] }
}

/** Reads and checks each filter only when it is taken, so that a long list can be spread over several turns. */
export function scanFilterRequest(
  frame: Frame,
  version: Version,
  mostFilters: number,
): FilterRequest<Iterable<RequestedFilter>> {
  const first = firstByte(frame)
  const cursor = Cursor.body(frame)
  const id = cursor.packetId()
  if (version === 5) Properties.read(cursor, first >> 4)
  const head = frame.buffer.subarray(frame.body, cursor.at)
  if (cursor.done) throw protocolError('the packet names no topic filter')
  return { first, id, head, filters: readFilters(cursor, first >> 4, version, mostFilters) }
}

function* readFilters(cursor: Cursor, type: number, version: Version, most: number): Generator<RequestedFilter> {
  for (let count = 0; !cursor.done; count++) {
    if (count === most) throw new WireError(Reason.quotaExceeded, `more than ${most} filters in one packet`)
    const text = cursor.string('a topic filter')
    yield { text, options: type === SUBSCRIBE ? readOptions(cursor, version) : undefined }
  }
}

function readOptions(cursor: Cursor, version: Version): number {
  const options = cursor.byte()
  if (options & (version === 5 ? 0xc0 : 0xfc)) throw malformed('reserved subscription options are set')
  if ((options & 0x03) === 0x03) throw malformed('QoS 3 does not exist')
  if ((options & 0x30) === 0x30) throw protocolError('retain handling 3 does not exist')
  return options
}

export function rewriteFilterRequest(
  { first, head }: Pick<FilterRequest, 'first' | 'head'>,
  filters: RequestedFilter[],
): Buffer {
  let size = head.length
  for (const { text, options } of filters) size += Buffer.byteLength(text) + (options === undefined ? 2 : 3)
  const packet = Buffer.allocUnsafe(1 + varintSize(size) + size)
  packet[0] = first
  let at = writeVarint(packet, 1, size)
  at += head.copy(packet, at)
  for (const { text, options } of filters) {
    const length = packet.write(text, at + 2)
    at = packet.writeUInt16BE(length, at) + length
    if (options !== undefined) packet[at++] = options
  }
  return packet
}

/** A SUBACK or an UNSUBACK. Before MQTT 5, an UNSUBACK has no codes. */
export interface FilterAnswer {
  type: number
  id: number
  /** Without their length. */
  properties: Buffer
  codes: Uint8Array
}

export function readFilterAnswer(frame: Frame, version: Version): FilterAnswer {
  const type = firstByte(frame) >> 4
  const cursor = Cursor.body(frame)
  const id = cursor.packetId()
  const properties = version === 5 ? Properties.read(cursor, type).bytes : EMPTY
  if (version < 5 && type !== SUBACK) cursor.finish()
  else if (cursor.done) throw malformed('the packet has no return code')
  return { type, id, properties, codes: frame.buffer.subarray(cursor.at, frame.end) }
}

export function encodeFilterAnswer({ type, id, properties, codes }: FilterAnswer, version: Version): Buffer {
  const rest = version === 5 ? [sized([properties]), codes] : [type === SUBACK ? codes : EMPTY]
  return encodeFrame(type << 4, [uint(id, 2), ...rest])
}
