import { Decoder, ExtData } from '@msgpack/msgpack'
import type { JsonValue } from '../events/types.ts'
import { Budget, checkDepth, endsEarly, keyText, toJson } from './values.ts'

/** By first byte, from 0xc4: the bytes of the length, the bytes that follow besides, and the values in each entry. */
// biome-ignore format: a row for each family
const HEADS: [lengthBytes: number, fixedBytes: number, values?: number][] = [
  [1, 0], [2, 0], [4, 0], // bin
  [1, 1], [2, 1], [4, 1], // ext
  [0, 4], [0, 8], // float
  [0, 1], [0, 2], [0, 4], [0, 8], // uint
  [0, 1], [0, 2], [0, 4], [0, 8], // int
  [0, 2], [0, 3], [0, 5], [0, 9], [0, 17], // fixext
  [1, 0], [2, 0], [4, 0], // str
  [2, 0, 1], [4, 0, 1], // array
  [2, 0, 2], [4, 0, 2], // map
]

/** Gives where the value at `start` ends. The library allocates a list as long as it claims to be, so this goes first. */
function measure(bytes: Buffer, start: number, depth: number, budget: Budget): number {
  const first = bytes[start]
  if (first === undefined) throw endsEarly()
  if (first === 0xc1) throw new Error(`byte ${start} starts no value`)
  // A timestamp costs more to show than other values do.
  budget.spend((first >= 0xd4 && first <= 0xd8) || (first >= 0xc7 && first <= 0xc9) ? 5 : 1)
  let at = start + 1
  let values: number | undefined
  const head = HEADS[first - 0xc4]
  if (head) {
    if (at + head[0] > bytes.length) throw endsEarly()
    const length = head[0] && bytes.readUIntBE(at, head[0])
    at += head[0] + head[1]
    if (head[2]) values = length * head[2]
    else at += length
  } else if (first >= 0x80 && first < 0xa0) values = (first & 15) * (first < 0x90 ? 2 : 1)
  else if (first >= 0xa0 && first < 0xc0) at += first & 31
  if (at > bytes.length) throw endsEarly()
  if (values !== undefined) checkDepth(depth)
  for (let count = 0; count < (values ?? 0); count++) at = measure(bytes, at, depth + 1, budget)
  return at
}

// The library refuses the key `__proto__`, so each key has a letter before it until the value is copied.
const decoder = new Decoder({
  useBigInt64: true,
  keyDecoder: {
    canBeCached: () => true,
    decode: (bytes, at, length) => `k${(bytes as Buffer).toString('utf8', at, at + length)}`,
  },
  mapKeyConverter: (key) => (typeof key === 'string' ? key : `k${keyText(key)}`),
})

function entriesOf(object: object): [string, unknown][] {
  if (object instanceof ExtData) return Object.entries({ extension: object.type, data: object.data })
  return Object.keys(object).map((key) => [key.slice(1), (object as Record<string, unknown>)[key]])
}

export function decodeMsgpack(bytes: Buffer): JsonValue {
  const end = measure(bytes, 0, 1, new Budget())
  if (end < bytes.length) throw new Error(`there is more after the value, from byte ${end}`)
  return toJson(decoder.decode(bytes), entriesOf)
}
