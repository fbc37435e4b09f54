import protobuf, { type Field, type Long, type MapField, type Reader, type Type } from 'protobufjs'
import type { JsonValue } from '../events/types.ts'
import {
  Budget,
  base64,
  checkDepth,
  double,
  endsEarly,
  FIELDS_PER_KEY,
  float,
  integer,
  type JsonObject,
  MOST_FIELDS,
  setField,
} from './values.ts'

type Message = Record<string, unknown> & { $unknowns?: Uint8Array[] }

const UNSIGNED = /^(uint|fixed)64$/

/** Counts fields as they are read, since a megabyte can hold a million of them. */
class CountingReader extends protobuf.BufferReader {
  readonly budget = new Budget(MOST_FIELDS)

  override tag(): number {
    this.budget.spend()
    return super.tag()
  }
}

// A packed list is read by one call, such as `int32s`, so its items are counted beforehand.
for (const [type, wireType] of Object.entries(protobuf.types.packed)) {
  const read = Reflect.get(protobuf.BufferReader.prototype, `${type}s`) as (this: Reader, list: unknown[]) => unknown
  Reflect.set(CountingReader.prototype, `${type}s`, function (this: CountingReader, list: unknown[]) {
    const start = this.pos
    const end = Math.min(this.uint32() + this.pos, this.len)
    let items = wireType === 0 ? 0 : (end - this.pos) / (wireType === 1 ? 8 : 4)
    if (wireType === 0) for (let at = this.pos; at < end; at++) if ((this.buf[at] as number) < 0x80) items++
    this.budget.spend(items)
    this.pos = start
    return read.call(this, list)
  })
}

export function readMessage<Shape>(type: Type, bytes: Buffer): Shape {
  const reader = new CountingReader(bytes)
  reader.discardUnknown = false
  try {
    return type.decode(reader) as Shape
  } catch (error) {
    const { message } = error as Error
    if (/^index out of range/.test(message)) throw endsEarly()
    throw /^(invalid|illegal) /.test(message) ? new Error(`it is not protobuf: ${message}`) : error
  }
}

/** A 64-bit integer, as a number where that is exact. */
export function longValue({ low, high }: Long, unsigned: boolean): number | string {
  const upper = unsigned ? high >>> 0 : high | 0
  const near = upper * 2 ** 32 + (low >>> 0)
  return Number.isSafeInteger(near) ? near : integer((BigInt(upper) << 32n) + BigInt(low >>> 0))
}

function itemOf(field: Field, value: unknown, depth: number, budget: Budget): JsonValue {
  budget.spend()
  const { resolvedType, type } = field
  if (resolvedType instanceof protobuf.Type) return messageOf(resolvedType, value as Message, depth, budget)
  if (resolvedType) return resolvedType.valuesById[value as number] ?? (value as number)
  if (type === 'bytes') return value instanceof Uint8Array ? base64(value) : ''
  if (type === 'float') return float(value as number)
  if (typeof value === 'number') return double(value)
  return typeof value === 'object' ? longValue(value as Long, UNSIGNED.test(type)) : (value as string | boolean)
}

function fieldOf(field: Field, value: unknown, depth: number, budget: Budget): JsonValue {
  if (!field.repeated && !field.map) return itemOf(field, value, depth, budget)
  checkDepth(depth)
  if (field.repeated) return (value as unknown[]).map((item) => itemOf(field, item, depth + 1, budget))
  const { keyType } = field as unknown as MapField
  const map: JsonObject = {}
  for (const [key, item] of Object.entries(value as object)) {
    budget.spend(FIELDS_PER_KEY)
    const isHash = keyType.endsWith('64') && key.length === 8
    const name = isHash ? String(longValue(protobuf.util.longFromHash(key) as Long, UNSIGNED.test(keyType))) : key
    setField(map, name, itemOf(field, item, depth + 1, budget))
  }
  return map
}

function messageOf(type: Type, message: Message, depth: number, budget: Budget): JsonObject {
  checkDepth(depth)
  const object: JsonObject = {}
  for (const field of type.fieldsArray) {
    const isSent = Object.hasOwn(message, field.name)
    // Every field of the type is work, whether it was sent or not.
    budget.spend(0.1)
    // A zero is not sent in proto3, yet it is the field's value.
    const isZero = !field.hasPresence && !field.repeated && !field.map && !(field.resolvedType instanceof protobuf.Type)
    if (isSent || isZero) setField(object, field.name, fieldOf(field, message[field.name], depth + 1, budget))
  }
  // Almost any bytes read as some message. These show that the .proto is old, or the wrong one.
  const unknown = message.$unknowns?.map((raw) => protobuf.Reader.create(raw).uint32() >>> 3)
  if (unknown) object.$unknownFields = [...new Set(unknown)]
  return object
}

export const decodeProtobuf = (type: Type, bytes: Buffer): JsonValue =>
  messageOf(type, readMessage(type, bytes), 1, new Budget(MOST_FIELDS))
