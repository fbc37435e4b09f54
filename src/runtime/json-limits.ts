/** JSON.parse cannot be interrupted, and makes 60 bytes or more of each `{}`. So a payload is measured first. */
const MAX_STRUCTURES = 1_000_000
const MAX_VALUES = 4_000_000

const [QUOTE, BACKSLASH, COLON, COMMA, OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT] = Buffer.from('"\\:,[]{}')

/** The limit that this JSON exceeds, worded to follow "payload"; undefined if there is none. */
export function exceededJsonLimit(bytes: Uint8Array, maxDepth = Number.POSITIVE_INFINITY): string | undefined {
  if (bytes.length <= Math.min(maxDepth, MAX_STRUCTURES)) return undefined
  let depth = 0
  let structures = 0
  let values = 1
  for (let at = 0; at < bytes.length; at++) {
    const byte = bytes[at]
    if (byte === QUOTE) {
      for (at++; at < bytes.length && bytes[at] !== QUOTE; at++) if (bytes[at] === BACKSLASH) at++
    } else if (byte === COMMA) {
      if (++values > MAX_VALUES) return 'has more than 4,000,000 values'
    } else if (byte === CLOSE_LIST || byte === CLOSE_OBJECT) depth--
    else if (byte === COLON || byte === OPEN_LIST || byte === OPEN_OBJECT) {
      if (byte !== COLON && ++depth > maxDepth) return `nests deeper than ${maxDepth} levels`
      if (++structures > MAX_STRUCTURES) return 'has more than 1,000,000 objects, arrays and keys'
    }
  }
  return undefined
}
