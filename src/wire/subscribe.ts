import { Cursor } from './cursor.ts'
import { EMPTY, encodeFrame, field, sized, uint } from './encode.ts'
import { type Frame, firstByte } from './framer.ts'
import { Properties } from './properties.ts'
import { malformed, protocolError, Reason, SUBACK, SUBSCRIBE, type Version, WireError } from './protocol.ts'

export interface RequestedFilter {
  text: string
  /** The subscription options, whose lowest two bits are the QoS. Undefined in an UNSUBSCRIBE. */
  options: number | undefined
}

/** A SUBSCRIBE or an UNSUBSCRIBE. */
export interface FilterRequest {
  first: number
  id: number
  /** The packet identifier and the properties. */
  head: Buffer
  filters: RequestedFilter[]
}

export function readFilterRequest(frame: Frame, version: Version, mostFilters: number): FilterRequest {
  const first = firstByte(frame)
  const cursor = Cursor.body(frame)
  const id = cursor.packetId()
  if (version === 5) Properties.read(cursor, first >> 4)
  const head = frame.buffer.subarray(frame.body, cursor.at)
  const filters: RequestedFilter[] = []
  while (!cursor.done) {
    if (filters.length === mostFilters) {
      throw new WireError(Reason.quotaExceeded, `more than ${mostFilters} filters in one packet`)
    }
    const text = cursor.string('a topic filter')
    filters.push({ text, options: first >> 4 === SUBSCRIBE ? readOptions(cursor, version) : undefined })
  }
  if (filters.length === 0) throw protocolError('the packet names no topic filter')
  return { first, id, head, filters }
}

function readOptions(cursor: Cursor, version: Version): number {
  const options = cursor.byte()
  if (options & (version === 5 ? 0xc0 : 0xfc)) throw malformed('reserved subscription options are set')
  if ((options & 0x03) === 0x03) throw malformed('QoS 3 does not exist')
  if ((options & 0x30) === 0x30) throw protocolError('retain handling 3 does not exist')
  return options
}

export function rewriteFilterRequest({ first, head }: FilterRequest, filters: RequestedFilter[]): Buffer {
  const parts = filters.flatMap(({ text, options }) => [field(text), options === undefined ? EMPTY : uint(options, 1)])
  return encodeFrame(first, [head].concat(parts))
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
