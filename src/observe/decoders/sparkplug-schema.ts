// The messages of Sparkplug B. The field numbers and data types are those of the Sparkplug 3.0 specification, chapter 6.
import protobuf, { type IType, type Long } from 'protobufjs'

/** By their number. */
// biome-ignore format: a row for each family
export const DATA_TYPES: readonly string[] = [
  'Unknown',
  'Int8', 'Int16', 'Int32', 'Int64', 'UInt8', 'UInt16', 'UInt32', 'UInt64',
  'Float', 'Double', 'Boolean', 'String', 'DateTime', 'Text', 'UUID',
  'DataSet', 'Bytes', 'File', 'Template', 'PropertySet', 'PropertySetList',
  'Int8Array', 'Int16Array', 'Int32Array', 'Int64Array', 'UInt8Array', 'UInt16Array', 'UInt32Array', 'UInt64Array',
  'FloatArray', 'DoubleArray', 'BooleanArray', 'StringArray', 'DateTimeArray',
]

/** Whatever has a value. `held` names the one field that holds it. */
export interface Holder {
  held?: Exclude<keyof Holder, 'held' | 'type' | 'isNull'>
  type: number
  isNull: boolean
  int: number
  long: Long
  float: number
  double: number
  boolean: boolean
  string: string
  bytes: Buffer
  dataSet: DataSet
  template: Template
  set: PropertySet
  sets: { sets: PropertySet[] }
}

export interface Metric extends Holder {
  name: string
  alias: Long
  properties: PropertySet | null
  metadata: object | null
}

export interface PropertySet {
  keys: string[]
  values: Holder[]
}

export interface DataSet {
  columns: string[]
  types: number[]
  rows: { elements: Holder[] }[]
}

export interface Template {
  metrics: Metric[]
  parameters: (Holder & { name: string })[]
}

export interface SparkplugPayload {
  metrics: Metric[]
  uuid: string
  body: Buffer
}

/** Every message numbers its fields from 1 without a hole. `values` follow the others, and exclude each other. */
function message(plain: Record<string, string>, values: Record<string, string> = {}): IType {
  const fields = Object.entries({ ...plain, ...values }).map(([name, type], index) => [
    name,
    { id: index + 1, type: type.replace('[]', ''), rule: type.endsWith('[]') ? 'repeated' : undefined },
  ])
  const oneof = Object.keys(values)
  return { edition: 'proto2', fields: Object.fromEntries(fields), oneofs: oneof.length > 0 ? { held: { oneof } } : {} }
}

const SCALARS = { int: 'uint32', long: 'uint64', float: 'float', double: 'double', boolean: 'bool', string: 'string' }

const nested = {
  Payload: message({ timestamp: 'uint64', metrics: 'Metric[]', seq: 'uint64', uuid: 'string', body: 'bytes' }),
  Metric: message(
    {
      name: 'string',
      alias: 'uint64',
      timestamp: 'uint64',
      type: 'uint32',
      isHistorical: 'bool',
      isTransient: 'bool',
      isNull: 'bool',
      metadata: 'MetaData',
      properties: 'PropertySet',
    },
    { ...SCALARS, bytes: 'bytes', dataSet: 'DataSet', template: 'Template' },
  ),
  MetaData: message({
    isMultiPart: 'bool',
    contentType: 'string',
    size: 'uint64',
    seq: 'uint64',
    fileName: 'string',
    fileType: 'string',
    md5: 'string',
    description: 'string',
  }),
  PropertySet: message({ keys: 'string[]', values: 'PropertyValue[]' }),
  PropertySetList: message({ sets: 'PropertySet[]' }),
  PropertyValue: message(
    { type: 'uint32', isNull: 'bool' },
    { ...SCALARS, set: 'PropertySet', sets: 'PropertySetList' },
  ),
  DataSet: message({ columnCount: 'uint64', columns: 'string[]', types: 'uint32[]', rows: 'Row[]' }),
  Row: message({ elements: 'Element[]' }),
  Element: message({}, SCALARS),
  Template: message({
    version: 'string',
    metrics: 'Metric[]',
    parameters: 'Parameter[]',
    templateRef: 'string',
    isDefinition: 'bool',
  }),
  Parameter: message({ name: 'string', type: 'uint32' }, SCALARS),
}

export const PAYLOAD = protobuf.Root.fromJSON({ nested }).lookupType('Payload')
