const PERCENT = 0x25
const HEX = Buffer.from('0123456789ABCDEF')
const DIGIT_VALUE = Int16Array.from({ length: 256 }, (_, byte) => HEX.indexOf(byte))

/**
 * Percent-encodes some ASCII characters in topics and filters, as UTF-8 bytes. A `%` is encoded only where it could be
 * taken for an encoding, so all other topics keep their names. With `.` reserved, encoding is one step to the right in
 * `.`, `%2E`, `%252E`, `%25252E`, … and decoding one step to the left. Each level is encoded by itself, and `/`, `+`,
 * `#` and `$` never are, so a filter matches the same topics before and after.
 */
export class TopicEscape {
  readonly #reserved = new Uint8Array(256)

  constructor(characters: string) {
    for (const byte of Buffer.from(characters)) this.#reserved[byte] = 1
  }

  /** How many bytes `encode` adds to those from `start` to `end`. */
  growth(bytes: Buffer, start = 0, end = bytes.length): number {
    let growth = 0
    for (let at = start; at < end; at++) if (this.#needsEncoding(bytes, at, end)) growth += 2
    return growth
  }

  /** Undefined where nothing changes. */
  encode(bytes: Buffer, start = 0, end = bytes.length): Buffer | undefined {
    const growth = this.growth(bytes, start, end)
    if (growth === 0) return undefined
    const encoded = Buffer.allocUnsafe(end - start + growth)
    for (let at = start, to = 0; at < end; at++) {
      const byte = bytes[at] as number
      if (this.#needsEncoding(bytes, at, end)) {
        encoded[to++] = PERCENT
        encoded[to++] = HEX[byte >> 4] as number
        encoded[to++] = HEX[byte & 0x0f] as number
      } else encoded[to++] = byte
    }
    return encoded
  }

  /** Undefined where nothing changes. A reserved character, which only a direct client of the broker can send, stays. */
  decode(bytes: Buffer, start = 0, end = bytes.length): Buffer | undefined {
    let at = start
    while (at < end && !this.#isEncoding(bytes, at, end)) at++
    if (at === end) return undefined
    const decoded = Buffer.allocUnsafe(end - start)
    let to = bytes.copy(decoded, 0, start, at)
    while (at < end) {
      if (this.#isEncoding(bytes, at, end)) {
        decoded[to++] = hexAt(bytes, at + 1)
        at += 3
      } else decoded[to++] = bytes[at++] as number
    }
    return decoded.subarray(0, to)
  }

  #needsEncoding(bytes: Buffer, at: number, end: number): boolean {
    return this.#reserved[bytes[at] as number] === 1 || this.#isEncoding(bytes, at, end)
  }

  /** Whether a `%` stands here, then `25` any number of times, then the code of a reserved character. */
  #isEncoding(bytes: Buffer, at: number, end: number): boolean {
    if (bytes[at] !== PERCENT) return false
    for (let next = at + 1; next + 2 <= end; next += 2) {
      const code = hexAt(bytes, next)
      if (code !== PERCENT) return code >= 0 && this.#reserved[code] === 1
    }
    return false
  }
}

/** Negative where the two bytes are not upper-case hexadecimal digits. */
function hexAt(bytes: Buffer, at: number): number {
  return ((DIGIT_VALUE[bytes[at] as number] as number) << 4) | (DIGIT_VALUE[bytes[at + 1] as number] as number)
}
