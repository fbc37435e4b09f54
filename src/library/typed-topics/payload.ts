import { isUtf8 } from 'node:buffer'
import type { StandardSchemaV1 } from '@standard-schema/spec'
import { attempt, type Eventually } from '../../runtime/eventually.ts'
import { exceededJsonLimit } from '../../runtime/json-limits.ts'
import { PayloadError } from './errors.ts'

/** A payload format of one's own. Either function refuses by throwing, and may be async. */
export interface Codec<Data> {
  decode(payload: Buffer): Data | PromiseLike<Data>
  encode(data: Data): Uint8Array | string | PromiseLike<Uint8Array | string>
}

// biome-ignore lint/suspicious/noExplicitAny: any codec, whatever its data
export type PayloadKind = 'json' | 'text' | 'binary' | StandardSchemaV1 | Codec<any>

// A schema is looked for first, here as at run time: Zod's have `decode` and `encode` too.
type DataOf<Kind, Side extends 'input' | 'output', Bytes> = Kind extends StandardSchemaV1
  ? NonNullable<Kind['~standard']['types']>[Side]
  : Kind extends { decode(payload: Buffer): infer Data }
    ? Awaited<Data>
    : Kind extends 'binary'
      ? Bytes
      : Kind extends 'text'
        ? string
        : unknown

export type InputOf<Kind> = DataOf<Kind, 'input', Uint8Array | string>
export type OutputOf<Kind> = DataOf<Kind, 'output', Buffer>

/** Both throw, or reject with, a PayloadError. */
export interface Format {
  decode(payload: Buffer): Eventually<unknown>
  encode(data: unknown): Eventually<Buffer>
}

const LONGEST_PATH = 100

/** A copy, so that the caller may go on to change what it gave. */
export function toBytes(data: unknown): Buffer {
  if (typeof data === 'string' || data instanceof Uint8Array) return Buffer.from(data)
  throw new PayloadError('the payload is not a string or a Buffer')
}

function readText(payload: Buffer): string {
  if (!isUtf8(payload)) throw new PayloadError('the payload is not UTF-8')
  return payload.toString()
}

function writeText(data: unknown): Buffer {
  if (typeof data !== 'string' || /\p{Cs}/u.test(data)) throw new PayloadError('the data is not a Unicode string')
  return Buffer.from(data)
}

function readJson(payload: Buffer): unknown {
  const exceeded = exceededJsonLimit(payload)
  if (exceeded) throw new PayloadError(`the payload ${exceeded}`)
  const text = readText(payload)
  try {
    return JSON.parse(text)
  } catch (cause) {
    throw new PayloadError(text === '' ? 'the payload is empty' : 'the payload is not JSON', { cause })
  }
}

function writeJson(data: unknown): Buffer {
  try {
    // Buffer.from throws on the `undefined` that a function, a symbol or `undefined` becomes.
    return Buffer.from(JSON.stringify(data))
  } catch (cause) {
    throw new PayloadError('the data cannot be written as JSON', { cause })
  }
}

function schemaFormat(schema: StandardSchemaV1): Format {
  const decode = (payload: Buffer) =>
    attempt(
      () => schema['~standard'].validate(readJson(payload)),
      (result: StandardSchemaV1.Result<unknown>) => {
        if (!result.issues) return result.value
        // Not the issue's own words: some libraries quote the value in them, and this goes to the log.
        const path = Array.from(result.issues[0]?.path ?? [], (step) =>
          String(typeof step === 'object' ? step.key : step),
        )
        const place = path.length > 0 ? ` at ${path.join('.').slice(0, LONGEST_PATH)}` : ''
        throw new PayloadError(`the payload fails its schema${place}`, { issues: result.issues })
      },
    )
  return {
    decode,
    // The bytes are checked rather than the data, since they are what a reader gets.
    encode(data) {
      const payload = writeJson(data)
      return attempt(
        () => decode(payload),
        () => payload,
      )
    },
  }
}

function codecFormat(codec: Codec<unknown>): Format {
  const refuse = (message: string) => (cause: unknown) => {
    throw new PayloadError(message, { cause })
  }
  const [undecodable, unencodable] = [refuse('the payload cannot be decoded'), refuse('the data cannot be encoded')]
  return {
    decode: (payload) =>
      attempt(
        () => codec.decode(payload),
        (data) => data,
        undecodable,
      ),
    encode: (data) => attempt(() => codec.encode(data), toBytes, unencodable),
  }
}

// ArkType's schemas are functions.
export const isSchema = (kind: unknown): kind is StandardSchemaV1 => '~standard' in Object(kind)

export function formatOf(kind: PayloadKind): Format {
  if (kind === 'json') return { decode: readJson, encode: writeJson }
  if (kind === 'text') return { decode: readText, encode: writeText }
  if (kind === 'binary') return { decode: (payload) => payload, encode: toBytes }
  if (isSchema(kind)) return schemaFormat(kind)
  if (typeof kind?.decode === 'function' && typeof kind.encode === 'function') return codecFormat(kind)
  throw new TypeError("a topic's payload is a Standard Schema, 'json', 'text', 'binary' or { decode, encode }")
}
