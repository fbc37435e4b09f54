import { Decoder } from 'cbor-x/decode-no-eval'
import type { JsonValue } from '../events/types.ts'
import { Budget, checkDepth, endsEarly, toJson } from './values.ts'

const [BYTES, TEXT, LIST, MAP, TAG, SIMPLE] = [2, 3, 4, 5, 6, 7]
const INDEFINITE = 31
const BREAK = 0xff
const TAGS = { dateText: 0, epoch: 1, bignum: 2, negativeBignum: 3, selfDescribed: 55_799 }
/** The starts of a map of two, `{ tag: …, value: … }`. */
const [TAG_KEY, VALUE_KEY] = [Buffer.from('\xa2\x63tag', 'latin1'), Buffer.from('\x65value', 'latin1')]

/**
 * Checks a payload's bounds, and copies it into the plain CBOR that the library reads safely. The library refuses
 * strings that come in chunks, and acts on tags, with which a few bytes can build a regular expression, a cycle or
 * gigabytes of text. So chunks are joined, and a tag becomes a map.
 */
class Simplifier {
  readonly #bytes: Buffer
  readonly #budget = new Budget()
  readonly #plain: Buffer
  #at = 0
  #copied = 0
  #size = 0

  constructor(bytes: Buffer) {
    this.#bytes = bytes
    // A tag of one byte grows the most.
    this.#plain = Buffer.allocUnsafe(bytes.length * (1 + TAG_KEY.length + VALUE_KEY.length))
  }

  run(): Buffer {
    this.#item(1)
    if (this.#at < this.#bytes.length) throw new Error(`there is more after the value, from byte ${this.#at}`)
    if (this.#copied === 0) return this.#bytes
    this.#omitFrom(this.#at)
    return this.#plain.subarray(0, this.#size)
  }

  #add(bytes: Buffer): void {
    this.#size += bytes.copy(this.#plain, this.#size)
  }

  /** Copies what lies before `start`, and leaves out what has been read since. */
  #omitFrom(start: number): void {
    if (start > this.#copied) this.#size += this.#bytes.copy(this.#plain, this.#size, this.#copied, start)
    this.#copied = this.#at
  }

  #skip(length: number): void {
    this.#at += length
    if (this.#at > this.#bytes.length) throw endsEarly()
  }

  /** The argument of the next head, or undefined for an indefinite length. */
  #head(): number | undefined {
    const start = this.#at
    this.#skip(1)
    const first = this.#bytes[start] as number
    const info = first & 31
    if (info < 24) return info
    if (info === INDEFINITE && first >> 5 >= BYTES && first >> 5 <= MAP) return undefined
    if (info > 27) throw new Error(`byte ${start} starts no value`)
    this.#skip(2 ** (info - 24))
    let argument = 0
    for (let at = start + 1; at < this.#at; at++) argument = argument * 256 + (this.#bytes[at] as number)
    return argument
  }

  #takesBreak(): boolean {
    if (this.#bytes[this.#at] !== BREAK) return false
    this.#at++
    return true
  }

  #item(depth: number): void {
    this.#budget.spend()
    const start = this.#at
    const argument = this.#head()
    const first = this.#bytes[start] as number
    const major = first >> 5
    if (major === BYTES || major === TEXT) {
      if (argument === undefined) this.#joinChunks(start, major)
      else this.#skip(argument)
    } else if (major === LIST || major === MAP) {
      checkDepth(depth)
      for (let count = 0; argument === undefined ? !this.#takesBreak() : count < argument; count++) {
        this.#item(depth + 1)
        if (major === MAP) this.#item(depth + 1)
      }
    } else if (major === TAG) {
      checkDepth(depth)
      this.#tag(start, argument as number)
      this.#item(depth + 1)
    } else if (major === SIMPLE && (first < 0xf4 || first === 0xf8)) {
      throw new Error(`byte ${start} is the simple value ${argument}, which has no meaning assigned`)
    }
  }

  #joinChunks(start: number, major: number): void {
    this.#omitFrom(start)
    const head = this.#size
    this.#size += 5
    while (!this.#takesBreak()) {
      this.#budget.spend()
      const chunk = this.#at
      const length = this.#head()
      if (length === undefined || (this.#bytes[chunk] as number) >> 5 !== major) {
        throw new Error(`byte ${chunk} starts no chunk of a string`)
      }
      this.#skip(length)
      this.#size += this.#bytes.copy(this.#plain, this.#size, this.#at - length, this.#at)
    }
    this.#plain[head] = (major << 5) | 26
    this.#plain.writeUInt32BE(this.#size - head - 5, head + 1)
    this.#copied = this.#at
  }

  #tag(start: number, tag: number): void {
    const next = this.#bytes[this.#at] ?? 0
    const isShort = this.#at - start === 1
    const isTime = tag === TAGS.epoch && (next <= 0x1a || next === 0xfa || next === 0xfb)
    const isBignum = (tag === TAGS.bignum || tag === TAGS.negativeBignum) && next >= 0x40 && next <= 0x57
    if (isTime || isBignum) this.#budget.spend(4)
    if (isShort && (isTime || isBignum)) return
    this.#omitFrom(start)
    if (tag === TAGS.dateText || tag === TAGS.selfDescribed) return
    this.#budget.spend(3)
    this.#add(TAG_KEY)
    // The tag's own head, as that of an unsigned integer.
    const head = this.#size
    this.#size += this.#bytes.copy(this.#plain, head, start, this.#at)
    this.#plain[head] = (this.#bytes[start] as number) & 31
    this.#add(VALUE_KEY)
  }
}

const decoder = new Decoder({ useRecords: false, mapsAsObjects: false })

export const decodeCbor = (bytes: Buffer): JsonValue =>
  toJson(decoder.decode(new Simplifier(bytes).run()), (map) => map as Map<unknown, unknown>)
