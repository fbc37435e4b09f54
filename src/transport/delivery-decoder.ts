import { EMPTY } from '../wire/encode.ts'
import { PUBLISH, WireError } from '../wire/protocol.ts'
import { type Convert, convertPublish } from './escape-packets.ts'
import { joined } from './packets.ts'

const LONGEST_VARINT = 4

/** The offset after a variable byte integer, and its value. Undefined where it is cut off, or too long. */
function varintAt(bytes: Buffer, start: number): [after: number, value: number] | undefined {
  let value = 0
  for (let index = 0; index < LONGEST_VARINT && start + index < bytes.length; index++) {
    const byte = bytes[start + index] as number
    value |= (byte & 0x7f) << (7 * index)
    if (byte < 0x80) return [start + index + 1, value]
  }
  return undefined
}

/** Where the payload of a PUBLISH begins. Where `bytes` end too early to tell, an offset past them that is no later. */
function payloadStart(bytes: Buffer, start: number, body: number, isV5: boolean): number {
  if (body + 2 > bytes.length) return body + 2
  const topicEnd = body + 2 + bytes.readUInt16BE(body)
  if (!isV5) return topicEnd
  const properties = topicEnd + ((bytes[start] as number) & 6 ? 2 : 0)
  const length = varintAt(bytes, properties)
  return length ? length[0] + length[1] : Math.max(properties, bytes.length) + 1
}

/**
 * Decodes the topics in a broker's byte stream. It holds back only what precedes a payload, so a large message is not
 * buffered twice. What is malformed passes as it is, for the session to refuse.
 */
export class DeliveryDecoder {
  isV5 = false
  readonly #decode: Convert
  /** The beginning of a packet, and how many more bytes it takes to read on. */
  #held: Buffer[] = []
  #missing = 0
  /** Of the current packet, the bytes that are still to come and stay as they are. */
  #passing = 0

  constructor(decode: Convert) {
    this.#decode = decode
  }

  /** What can be passed on now, which may be nothing. */
  push(chunk: Buffer): Buffer {
    if (this.#held.length === 0) return this.#read(chunk)
    if (chunk.length > 0) this.#held.push(chunk)
    this.#missing -= chunk.length
    return this.#missing > 0 ? EMPTY : this.#read(Buffer.concat(this.#held.splice(0)))
  }

  #read(bytes: Buffer): Buffer {
    const parts: Buffer[] = []
    let taken = 0
    let start = this.#passing
    while (start < bytes.length) {
      const header = varintAt(bytes, start + 1)
      if (!header) {
        if (bytes.length - start > LONGEST_VARINT) start = Number.POSITIVE_INFINITY
        else this.#hold(bytes, start, bytes.length + 1)
        break
      }
      const [body, length] = header
      const end = body + length
      if ((bytes[start] as number) >> 4 === PUBLISH) {
        const needed = Math.min(payloadStart(bytes, start, body, this.isV5), end)
        if (needed > bytes.length) {
          this.#hold(bytes, start, needed)
          break
        }
        const head = this.#convert(bytes, start, body, needed, end)
        if (head) {
          parts.push(bytes.subarray(taken, start), ...head)
          taken = needed
        }
      }
      start = end
    }
    this.#passing = Math.max(start - bytes.length, 0)
    parts.push(bytes.subarray(taken, Math.min(start, bytes.length)))
    return joined(parts)
  }

  #hold(bytes: Buffer, start: number, needed: number): void {
    // A copy, so that a few bytes do not keep a whole read alive.
    this.#held.push(Buffer.from(bytes.subarray(start)))
    this.#missing = needed - bytes.length
  }

  #convert(buffer: Buffer, start: number, body: number, headEnd: number, end: number): Buffer[] | undefined {
    try {
      return convertPublish({ buffer, start, body, end: headEnd }, this.isV5, this.#decode, end - headEnd)
    } catch (error) {
      if (error instanceof WireError) return undefined
      throw error
    }
  }
}
