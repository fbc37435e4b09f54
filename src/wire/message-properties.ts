import { LONGEST_FIELD, stringProblem } from './encode.ts'
import { encodeProperty, type Properties, Property, type PropertyType, type Value } from './properties.ts'
import { type MessageProperties, quoted } from './protocol.ts'

export type MessagePropertyName = keyof MessageProperties

/** Those that a client may put on a PUBLISH. */
export const PUBLISH_PROPERTIES: MessagePropertyName[] = [
  'payloadFormatIndicator',
  'messageExpiryInterval',
  'contentType',
  'responseTopic',
  'correlationData',
  'userProperties',
]

function append<T>(record: Record<string, unknown>, name: string, value: T): void {
  const earlier = record[name]
  if (Array.isArray(earlier)) earlier.push(value)
  else record[name] = earlier === undefined ? value : [earlier, value]
}

export function decodeMessageProperties(properties: Properties): MessageProperties {
  const decoded: Record<string, unknown> = {}
  for (const [type, value] of properties) {
    if (Array.isArray(value)) {
      // Devices choose the names, `__proto__` and `constructor` among them.
      decoded.userProperties ??= Object.create(null)
      append(decoded.userProperties as Record<string, unknown>, value[0], value[1])
    } else if (type === Property.payloadFormatIndicator) decoded[type.name] = value !== 0
    else if (type !== Property.topicAlias) append(decoded, type.name, value)
  }
  return decoded
}

/**
 * The bytes of `edited`, in the order of `original` as far as it reaches, since the order of user properties is part of a
 * message [MQTT-3.3.2-18] that an object cannot hold. The topic alias stays. Throws a TypeError for what cannot be sent.
 */
export function encodeMessageProperties(
  original: Properties,
  edited: MessageProperties,
  allowed: readonly MessagePropertyName[],
): Buffer {
  const waiting = new Map<string, Buffer[]>()
  for (const [type, value] of listValues(edited, allowed)) {
    const key = keyOf(type, value)
    const values = waiting.get(key) ?? []
    waiting.set(key, values)
    values.push(encodeProperty(type, value))
  }
  for (const values of waiting.values()) values.reverse()
  const parts: Buffer[] = []
  for (const [type, value] of original) {
    const part = type === Property.topicAlias ? encodeProperty(type, value) : waiting.get(keyOf(type, value))?.pop()
    if (part) parts.push(part)
  }
  return Buffer.concat(parts.concat([...waiting.values()].flatMap((values) => values.reverse())))
}

const keyOf = (type: PropertyType, value: Value): string => (Array.isArray(value) ? `=${value[0]}` : type.name)

function* listValues(
  edited: MessageProperties,
  allowed: readonly MessagePropertyName[],
): Generator<[PropertyType, Value]> {
  for (const [name, value] of Object.entries(edited) as [MessagePropertyName, unknown][]) {
    if (value === undefined) continue
    if (!allowed.includes(name)) throw new TypeError(`this message cannot have the property "${name}"`)
    const type = Property[name]
    if (name === 'userProperties') for (const pair of listPairs(value)) yield [type, pair]
    else if (name === 'subscriptionIdentifier') for (const id of [value].flat()) yield [type, checked(type, id)]
    else yield [type, checked(type, value)]
  }
}

function* listPairs(record: unknown): Generator<[string, string]> {
  if (typeof record !== 'object' || record === null || Symbol.iterator in record) {
    throw new TypeError('userProperties is not a plain object')
  }
  for (const [name, values] of Object.entries(record)) {
    for (const value of values === undefined ? [] : [values].flat()) {
      const problem = stringProblem(name) ?? stringProblem(value)
      if (problem) throw new TypeError(`the user property ${quoted(name)} ${problem}`)
      yield [name, value]
    }
  }
}

function checked({ kind, name }: PropertyType, value: unknown): Value {
  if (kind === 'string') {
    const problem = stringProblem(value)
    if (problem) throw new TypeError(`${name} ${problem}`)
    return value as string
  }
  if (kind === 'binary') {
    const bytes = typeof value === 'string' || value instanceof Uint8Array ? Buffer.from(value) : undefined
    if (!bytes || bytes.length > LONGEST_FIELD)
      throw new TypeError(`${name} is not a Buffer of up to ${LONGEST_FIELD} bytes`)
    return bytes
  }
  if (kind === 'byte') {
    if (typeof value !== 'boolean') throw new TypeError(`${name} is not true or false`)
    return Number(value)
  }
  const [least, most] = kind === 'varint' ? [1, 0xfff_ffff] : [0, 0xffff_ffff]
  if (typeof value === 'number' && Number.isInteger(value) && value >= least && value <= most) return value
  throw new TypeError(`${name} is not a whole number from ${least} to ${most}`)
}
