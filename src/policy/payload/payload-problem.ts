import { isUtf8 } from 'node:buffer'
import type { ErrorObject, ValidateFunction } from 'ajv'
import { printable } from '../../text/printable.ts'

const MAX_DEPTH = 100
const MAX_FIELD_LENGTH = 100
const MAX_MESSAGE_LENGTH = 100

const [QUOTE, BACKSLASH, OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT] = Buffer.from('"\\[]{}')

// Validators recurse, and a few megabytes of `[` cost JSON.parse far more memory than they weigh.
function nestsTooDeeply(bytes: Buffer): boolean {
  if (bytes.length <= MAX_DEPTH) return false
  let depth = 0
  let inString = false
  for (let at = 0; at < bytes.length; at++) {
    const byte = bytes[at]
    if (byte === QUOTE) inString = !inString
    else if (inString) at += byte === BACKSLASH ? 1 : 0
    else if (byte === CLOSE_LIST || byte === CLOSE_OBJECT) depth--
    else if ((byte === OPEN_LIST || byte === OPEN_OBJECT) && ++depth > MAX_DEPTH) return true
  }
  return false
}

/** The JSON in a payload, or why there is none. JSON.parse's own message is left out, as it quotes the payload. */
export function parsePayload(payload: Buffer): { data: unknown } | string {
  if (!isUtf8(payload)) return 'payload is not valid UTF-8'
  if (nestsTooDeeply(payload)) return `payload nests deeper than ${MAX_DEPTH} levels`
  try {
    return { data: JSON.parse(payload.toString()) }
  } catch {
    return 'payload is not valid JSON'
  }
}

export const pointerPath = (pointer: string): string[] =>
  pointer
    .split('/')
    .slice(1)
    .map((key) => key.replaceAll('~1', '/').replaceAll('~0', '~'))

function bounded(text: string, length: number): string {
  const shown = printable(text.slice(0, length + 1))
  return shown.length > length ? `${printable(shown.slice(0, length))}…` : shown
}

function describe({ instancePath, params, propertyName, message = 'is not valid' }: ErrorObject): string {
  const missing = params.missingProperty
  const surplus = params.additionalProperty ?? params.unevaluatedProperty ?? propertyName
  const path = [...pointerPath(instancePath), ...[missing ?? surplus ?? []].flat()]
  const field = bounded(['payload', ...path].join('.'), MAX_FIELD_LENGTH)
  if (missing !== undefined) return `${field} is required`
  return `${field} ${surplus === undefined ? bounded(message, MAX_MESSAGE_LENGTH) : 'is not allowed'}`
}

/** Why `data` does not fit, naming the field and never its value; undefined when it fits. */
export function schemaProblem(validate: ValidateFunction, data: unknown): string | undefined {
  if (validate(data)) return undefined
  // Each branch of an anyOf reports. The one that got furthest in is the likeliest to be meant.
  const depth = ({ instancePath }: ErrorObject) => instancePath.split('/').length
  const errors = validate.errors ?? []
  validate.errors = null
  const [first] = errors
  const last = errors.at(-1)
  // `contains` reports on every item that it tried, and none of those is at fault.
  const error = last?.keyword === 'contains' ? last : first && errors.reduce((a, b) => (depth(b) > depth(a) ? b : a))
  return error ? describe(error) : 'payload does not fit its schema'
}
