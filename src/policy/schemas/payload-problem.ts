import { isUtf8 } from 'node:buffer'
import type { ErrorObject, ValidateFunction } from 'ajv'
import { exceededJsonLimit } from '../../runtime/json-limits.ts'
import { printable } from '../../runtime/text/printable.ts'
import { step } from './meter.ts'

/** Validators recurse. */
const MAX_DEPTH = 100
const MAX_FIELD_LENGTH = 100
const MAX_MESSAGE_LENGTH = 100

/** The JSON in a payload, or why there is none. JSON.parse's own message is left out, as it quotes the payload. */
export function parsePayload(payload: Buffer): { data: unknown } | string {
  if (!isUtf8(payload)) return 'payload is not valid UTF-8'
  const exceeded = exceededJsonLimit(payload, MAX_DEPTH)
  if (exceeded) return `payload ${exceeded}`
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
  const path = [...pointerPath(instancePath.slice(0, 4 * MAX_FIELD_LENGTH)), ...[missing ?? surplus ?? []].flat()]
  const field = bounded(['payload', ...path].join('.'), MAX_FIELD_LENGTH)
  if (missing !== undefined) return `${field} is required`
  return `${field} ${surplus === undefined ? bounded(message, MAX_MESSAGE_LENGTH) : 'is not allowed'}`
}

/** Each branch of an anyOf reports. The one that got furthest in is the likeliest to be meant. */
export function deepestError(errors: ErrorObject[]): ErrorObject | undefined {
  let deepest: ErrorObject | undefined
  let most = 0
  for (const error of new Set(errors)) {
    step()
    const depth = error.instancePath.split('/').length
    if (depth > most) [deepest, most] = [error, depth]
  }
  return deepest
}

/** Why `data` does not fit, naming the field and never its value; undefined when it fits. */
export function schemaProblem(validate: ValidateFunction, data: unknown): string | undefined {
  if (validate(data)) return undefined
  const errors = validate.errors ?? []
  validate.errors = null
  const last = errors.at(-1)
  // `contains` reports on every item that it tried, and none of those is at fault.
  const error = last?.keyword === 'contains' ? last : deepestError(errors)
  return error ? describe(error) : 'payload does not fit its schema'
}
