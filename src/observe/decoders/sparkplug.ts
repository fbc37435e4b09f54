import type { Long } from 'protobufjs'
import type { JsonValue } from '../events/types.ts'
import type { Birth, Declaration, Declarations } from './births.ts'
import { isGzip, unpack } from './gzip.ts'
import { longValue, readMessage } from './protobuf.ts'
import { arrayOf, dateTime } from './sparkplug-arrays.ts'
import {
  DATA_TYPES,
  type DataSet,
  type Holder,
  type Metric,
  PAYLOAD,
  type PropertySet,
  type SparkplugPayload,
  type Template,
} from './sparkplug-schema.ts'
import {
  Budget,
  base64,
  checkDepth,
  double,
  FIELDS_PER_KEY,
  float,
  type JsonObject,
  MOST_FIELDS,
  setField,
} from './values.ts'

/** The `uuid` by which Eclipse Tahu marks a payload whose `body` is the real one, compressed. */
const COMPRESSED = 'SPBV1.0_COMPRESSED'
/** What a signed integer is shifted by. Senders differ on whether they fill the upper bits. */
const UNUSED_BITS = new Map([
  ['Int8', 24],
  ['Int16', 16],
  ['Int32', 0],
])
/** A name from a birth counts as one value for this many characters: one alias can repeat it thousands of times. */
const NAME_PER_VALUE = 64
const WEIGHT = { maps: 500, metric: 160 }

const typeName = (type: number): string => DATA_TYPES[type] ?? String(type)
const aliasOf = (metric: Metric) => (Object.hasOwn(metric, 'alias') ? longValue(metric.alias, true) : undefined)

function read(bytes: Buffer): SparkplugPayload {
  const payload = readMessage<SparkplugPayload>(PAYLOAD, bytes)
  if (payload.uuid !== COMPRESSED || payload.body.length === 0) return payload
  return readMessage(PAYLOAD, unpack(payload.body, isGzip(payload.body) ? 'gzip' : 'deflate'))
}

function declare(metrics: Metric[]): Declarations {
  const declarations: Declarations = { byAlias: new Map(), byName: new Map(), weight: WEIGHT.maps }
  for (const metric of metrics) {
    const members = metric.held === 'template' ? declare(metric.template.metrics) : undefined
    const declaration = { name: metric.name, type: metric.type, members }
    const alias = aliasOf(metric)
    if (alias !== undefined) declarations.byAlias.set(alias, declaration)
    declarations.byName.set(metric.name, declaration)
    declarations.weight += WEIGHT.metric + metric.name.length + (members?.weight ?? 0)
  }
  return declarations
}

/** Throws nothing: a birth that does not decode declares no names. */
export function declarationsOf({ payload }: Birth): Declarations {
  try {
    return declare(read(isGzip(payload) ? unpack(payload) : payload).metrics)
  } catch {
    return declare([])
  }
}

/** Copies those of these plain fields that were sent. */
function sent(message: object, names: readonly string[], into: JsonObject = {}): JsonObject {
  for (const name of names) {
    if (!Object.hasOwn(message, name)) continue
    const value = (message as Record<string, string | boolean | Long | Buffer>)[name] ?? ''
    if (typeof value !== 'object') into[name] = value
    else into[name] = value instanceof Uint8Array ? base64(value) : longValue(value, true)
  }
  return into
}

class Converter {
  readonly #budget = new Budget(MOST_FIELDS)

  metrics(metrics: Metric[], known: Declarations | undefined, depth: number): JsonValue[] {
    return metrics.map((metric) => {
      checkDepth(depth + 2)
      const alias = aliasOf(metric)
      const declared = metric.name ? known?.byName.get(metric.name) : known?.byAlias.get(alias ?? '')
      const name = metric.name || declared?.name
      const type = metric.type || declared?.type
      this.#budget.spend(1 + (name?.length ?? 0) / NAME_PER_VALUE)
      const shown: JsonObject = {}
      if (name) shown.name = name
      if (alias !== undefined) shown.alias = alias
      if (type) shown.type = typeName(type)
      shown.value = this.#value(metric, type ?? 0, depth + 2, declared)
      sent(metric, ['timestamp', 'isHistorical', 'isTransient'], shown)
      if (metric.properties) shown.properties = this.#properties(metric.properties, depth + 2)
      if (metric.metadata) shown.metadata = sent(metric.metadata, Object.keys(metric.metadata))
      return shown
    })
  }

  #value(holder: Holder, typeNumber: number, depth: number, declared?: Declaration): JsonValue {
    const type = typeName(typeNumber)
    const shift = UNUSED_BITS.get(type)
    const { held } = holder
    if (holder.isNull || held === undefined) return null
    switch (held) {
      case 'int':
        return shift === undefined ? holder.int : (holder.int << shift) >> shift
      case 'long':
        if (shift !== undefined) return (holder.long.low << shift) >> shift
        if (type !== 'DateTime') return longValue(holder.long, type !== 'Int64')
        this.#budget.spend(4)
        return dateTime(longValue(holder.long, false))
      case 'float':
        return float(holder.float)
      case 'double':
        return double(holder.double)
      case 'bytes':
        return arrayOf(type, holder.bytes, this.#budget) ?? base64(holder.bytes)
      case 'dataSet':
        return this.#dataSet(holder.dataSet, depth)
      case 'template':
        return this.#template(holder.template, declared?.members, depth)
      case 'set':
        return this.#properties(holder.set, depth)
      case 'sets':
        checkDepth(depth)
        return holder.sets.sets.map((set) => this.#properties(set, depth + 1))
      default:
        return holder[held]
    }
  }

  #properties({ keys, values }: PropertySet, depth: number): JsonObject {
    checkDepth(depth)
    this.#budget.spend(keys.length * FIELDS_PER_KEY)
    const object: JsonObject = {}
    for (const [index, key] of keys.entries()) {
      const holder = values[index]
      setField(object, key, holder ? this.#value(holder, holder.type, depth + 1) : null)
    }
    return object
  }

  #dataSet({ columns, types, rows }: DataSet, depth: number): JsonObject {
    checkDepth(depth + 2)
    return {
      columns: [...columns],
      types: types.map(typeName),
      rows: rows.map(({ elements }) => elements.map((each, column) => this.#value(each, types[column] ?? 0, depth))),
    }
  }

  #template(template: Template, members: Declarations | undefined, depth: number): JsonObject {
    checkDepth(depth + 2)
    const shown = sent(template, ['templateRef', 'version', 'isDefinition'])
    if (template.parameters.length > 0) {
      shown.parameters = template.parameters.map((parameter) => ({
        name: parameter.name,
        type: typeName(parameter.type),
        value: this.#value(parameter, parameter.type, depth),
      }))
    }
    shown.metrics = this.metrics(template.metrics, members, depth + 1)
    return shown
  }
}

/** `known` is what the sender's birth declared: a later message may leave out each metric's name and type. */
export function decodeSparkplug(bytes: Buffer, known: Declarations | undefined): JsonValue {
  const payload = read(bytes)
  const shown = sent(payload, ['timestamp', 'seq', 'uuid', 'body'])
  const isEmpty = payload.metrics.length === 0 && Object.keys(shown).length === 0
  if (isEmpty) throw new Error('it has none of the fields of a Sparkplug B payload')
  shown.metrics = new Converter().metrics(payload.metrics, known, 2)
  return shown
}
