import { z } from 'zod'
import type { KeyPath } from './loaded.ts'
import { configSchema } from './schema/index.ts'
import { filePath } from './schema/values.ts'

type Schema = z.core.$ZodType

/** The schemas that a value may meet, without defaults, transforms and unions around them. */
function alternatives(schema: Schema): Schema[] {
  if (schema instanceof z.ZodUnion) return schema.options.flatMap(alternatives)
  if (schema instanceof z.ZodPipe) return alternatives(schema.in instanceof z.ZodTransform ? schema.out : schema.in)
  const { def } = schema._zod
  return 'innerType' in def ? alternatives(def.innerType as Schema) : [schema]
}

function childOf(schema: Schema, step: string | number): Schema | undefined {
  if (typeof step === 'number') return schema instanceof z.ZodArray ? schema.element : undefined
  if (schema instanceof z.ZodRecord) return schema.valueType
  return schema instanceof z.ZodObject && Object.hasOwn(schema.shape, step) ? schema.shape[step] : undefined
}

/** What the config schema admits at `key`. */
function schemasAt(key: KeyPath): Schema[] {
  return key.reduce<Schema[]>(
    (parents, step) => parents.flatMap((parent) => childOf(parent, step) ?? []).flatMap(alternatives),
    [configSchema],
  )
}

export const keysAt = (key: KeyPath): string[] =>
  schemasAt(key).flatMap((schema) => (schema instanceof z.ZodObject ? Object.keys(schema.shape) : []))

export const admits = (key: KeyPath, value: unknown): boolean =>
  schemasAt(key).some((schema) => z.safeParse(schema, value).success)

/** A key that takes no text takes the number or boolean that the text spells. */
export function typedAs(text: string, key: KeyPath): unknown {
  if (!/^(true|false|-?(0|[1-9]\d*)(\.\d+)?)$/.test(text) || admits(key, text)) return text
  const value: unknown = JSON.parse(text)
  return admits(key, value) ? value : text
}

// `.describe()` and `.refine()` copy a schema, but the copy keeps the very same check.
const [FILE_PATH_CHECK] = filePath.def.checks ?? []

const hasFilePathCheck = (schema: Schema): boolean =>
  schema._zod.def.checks?.includes(FILE_PATH_CHECK as never) === true

// Rules name no file, and there may be many thousands of them.
export const isFilePath = (key: KeyPath): boolean => key[1] !== 'rules' && schemasAt(key).some(hasFilePathCheck)

export function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && [Object.prototype, null].includes(Object.getPrototypeOf(value))
}

/** A copy of `value` with each string in it replaced. */
export function mapStrings(
  value: unknown,
  replace: (text: string, key: KeyPath) => unknown,
  key: KeyPath = [],
): unknown {
  if (typeof value === 'string') return replace(value, key)
  if (Array.isArray(value)) return value.map((item, index) => mapStrings(item, replace, [...key, index]))
  if (!isMapping(value)) return value
  return Object.fromEntries(
    Object.entries(value).map(([name, item]) => [name, mapStrings(item, replace, [...key, name])]),
  )
}
