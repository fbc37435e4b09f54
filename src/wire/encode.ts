export const EMPTY: Buffer = Buffer.alloc(0)

export function varintSize(value: number): number {
  if (value < 0x80) return 1
  if (value < 0x4000) return 2
  return value < 0x20_0000 ? 3 : 4
}

/** Returns the offset after it. */
export function writeVarint(target: Buffer, offset: number, value: number): number {
  let at = offset
  let rest = value
  for (; rest > 0x7f; rest >>= 7) target[at++] = (rest & 0x7f) | 0x80
  target[at] = rest
  return at + 1
}

export function varint(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(varintSize(value))
  writeVarint(bytes, 0, value)
  return bytes
}

export function uint(value: number, size: 1 | 2 | 4): Buffer {
  const bytes = Buffer.allocUnsafe(size)
  bytes.writeUIntBE(value, 0, size)
  return bytes
}

export const LONGEST_FIELD = 65_535

/** A string or binary field: its length in two bytes, then its bytes. */
export function field(value: string | Uint8Array): Buffer {
  const bytes = typeof value === 'string' ? Buffer.from(value) : value
  return Buffer.concat([uint(bytes.length, 2), bytes])
}

/** The parts, after their length as a variable byte integer. */
export function sized(parts: Uint8Array[]): Buffer {
  const content = Buffer.concat(parts)
  return Buffer.concat([varint(content.length), content])
}

export function encodeFrame(first: number, parts: Uint8Array[]): Buffer {
  return Buffer.concat([uint(first, 1), sized(parts)])
}

/** Why `value` cannot be sent as an MQTT string, as the end of a sentence; undefined when it can. */
export function stringProblem(value: unknown): string | undefined {
  if (typeof value !== 'string') return 'is not a string'
  if (/[\0\p{Cs}]/u.test(value)) return 'holds NUL or invalid Unicode'
  return Buffer.byteLength(value) > LONGEST_FIELD ? `is longer than ${LONGEST_FIELD} bytes` : undefined
}
