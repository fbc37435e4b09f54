// Sparkplug's arrays, which travel packed and little-endian in a metric's bytes.
import type { JsonValue } from '../events/types.ts'
import { type Budget, double, float, integer } from './values.ts'

const LAST_DATE = 8.64e15

/** Milliseconds since 1970, as a date where they can be one. */
export const dateTime = (time: number | string): JsonValue =>
  typeof time === 'number' && Math.abs(time) <= LAST_DATE ? new Date(time).toISOString() : time

const ITEMS = new Map<string, [size: number, read: (bytes: Buffer, at: number) => JsonValue]>([
  ['Int8Array', [1, (bytes, at) => bytes.readInt8(at)]],
  ['Int16Array', [2, (bytes, at) => bytes.readInt16LE(at)]],
  ['Int32Array', [4, (bytes, at) => bytes.readInt32LE(at)]],
  ['Int64Array', [8, (bytes, at) => integer(bytes.readBigInt64LE(at))]],
  ['UInt8Array', [1, (bytes, at) => bytes.readUInt8(at)]],
  ['UInt16Array', [2, (bytes, at) => bytes.readUInt16LE(at)]],
  ['UInt32Array', [4, (bytes, at) => bytes.readUInt32LE(at)]],
  ['UInt64Array', [8, (bytes, at) => integer(bytes.readBigUInt64LE(at))]],
  ['FloatArray', [4, (bytes, at) => float(bytes.readFloatLE(at))]],
  ['DoubleArray', [8, (bytes, at) => double(bytes.readDoubleLE(at))]],
  ['DateTimeArray', [8, (bytes, at) => dateTime(integer(bytes.readBigInt64LE(at)))]],
])

/** A count of four bytes, and then the bits, the most significant first. */
function booleans(bytes: Buffer, budget: Budget): boolean[] {
  const length = bytes.length < 4 ? Number.POSITIVE_INFINITY : bytes.readUInt32LE(0)
  if (length > (bytes.length - 4) * 8) throw new Error('a BooleanArray has fewer bits than it says')
  budget.spend(length)
  return Array.from({ length }, (_, index) => ((bytes[4 + (index >> 3)] as number) & (0x80 >> (index & 7))) !== 0)
}

/** Each ends in a zero byte. */
function strings(bytes: Buffer, budget: Budget): string[] {
  const list: string[] = []
  for (let at = 0; at < bytes.length; ) {
    budget.spend()
    const zero = bytes.indexOf(0, at)
    const end = zero < 0 ? bytes.length : zero
    list.push(bytes.toString('utf8', at, end))
    at = end + 1
  }
  return list
}

/** Undefined for a type that is no array. */
export function arrayOf(type: string, bytes: Buffer, budget: Budget): JsonValue[] | undefined {
  if (type === 'BooleanArray') return booleans(bytes, budget)
  if (type === 'StringArray') return strings(bytes, budget)
  const [size, read] = ITEMS.get(type) ?? []
  if (!size || !read) return undefined
  if (bytes.length % size !== 0) throw new Error(`${bytes.length} bytes are no ${type}, whose items have ${size} each`)
  const length = bytes.length / size
  budget.spend(type === 'DateTimeArray' ? length * 4 : length)
  return Array.from({ length }, (_, index) => read(bytes, index * size))
}
