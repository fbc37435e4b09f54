// What every format is decoded into: plain JSON, within bounds that keep one payload's decoding to a short turn.
import { DEEPEST_VALUE } from '../events/format.ts'
import type { JsonValue } from '../events/types.ts'

/** Of a payload, and of what a compressed one unpacks to. */
export const MOST_BYTES = 2 ** 20
export const MOST_VALUES = 20_000
/** Protobuf has more, since its field names are known, and making keys is the costly part. */
export const MOST_FIELDS = 50_000
/** What a key of a protobuf map, or of a Sparkplug property set, counts as. */
export const FIELDS_PER_KEY = 5

export type JsonObject = { [key: string]: JsonValue }

export function checkDepth(depth: number): void {
  if (depth > DEEPEST_VALUE) throw new Error(`it nests deeper than ${DEEPEST_VALUE} levels`)
}

export const endsEarly = (): Error => new Error('it ends in the middle of a value')

/** Counts the values of one payload. */
export class Budget {
  readonly #most: number
  #spent = 0

  constructor(most = MOST_VALUES) {
    this.#most = most
  }

  spend(values = 1): void {
    this.#spent += values
    if (this.#spent > this.#most) throw new Error(`it has more than ${this.#most.toLocaleString('en')} values`)
  }
}

/** A number where that is exact, and otherwise its digits. */
export const integer = (value: bigint): number | string =>
  Number.isSafeInteger(Number(value)) ? Number(value) : String(value)

/** JSON has no NaN and no infinities. */
export const double = (value: number): number | string => (Number.isFinite(value) ? value : String(value))

/** A 32-bit float as it was meant: 21.3, not 21.299999237060547. */
export function float(value: number): number | string {
  if (!Number.isFinite(value) || Number.isInteger(value)) return double(value)
  for (let scale = 10; scale <= 1e12; scale *= 10) {
    const short = Math.round(value * scale) / scale
    if (Math.fround(short) === value) return short
  }
  return value
}

export const base64 = (bytes: Uint8Array): string =>
  (Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes)).toString('base64')

export function setField(object: JsonObject, key: string, value: JsonValue): void {
  if (key !== '__proto__') object[key] = value
  else Object.defineProperty(object, key, { value, enumerable: true, writable: true, configurable: true })
}

/** A map's key, which in CBOR and MessagePack may be any value. */
export function keyText(key: unknown): string {
  // Each level of keys within keys would double the escapes.
  if (typeof key === 'object' && key !== null && !(key instanceof Uint8Array)) {
    throw new Error('a key of a map is itself a list, a map or a tagged value')
  }
  return key instanceof Uint8Array ? base64(key) : String(key)
}

/** What a library made of a payload whose size and depth are checked. `entriesOf` reads the library's own objects. */
export function toJson(value: unknown, entriesOf: (object: object) => Iterable<[unknown, unknown]>): JsonValue {
  if (typeof value === 'number') return double(value)
  if (typeof value === 'bigint') return integer(value)
  if (typeof value !== 'object' || value === null) return (value ?? null) as JsonValue
  if (Array.isArray(value)) return value.map((item) => toJson(item, entriesOf))
  if (value instanceof Uint8Array) return base64(value)
  if (value instanceof Date) return value.toJSON() ?? 'invalid date'
  const object: JsonObject = {}
  for (const [key, field] of entriesOf(value)) setField(object, keyText(key), toJson(field, entriesOf))
  return object
}
