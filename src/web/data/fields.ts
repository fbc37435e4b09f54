// A payload as a flat list of named values, for charts and for comparing two messages.
import type { EventMessage } from '../../observe/events/types.ts'
import { bytesOf, jsonTokens } from './payload-forms.ts'

const MOST_FIELDS = 1000
const LONGEST_PATH = 300
/** The name of a payload that is one value. */
export const WHOLE = 'value'

export type Content = Pick<EventMessage, 'payload' | 'encoding' | 'payloadSize' | 'decoded'>

/** By path, such as `motor.rpm` or `cells[2]`. Values are in JSON as it was written, so that no number is rounded. */
export type Fields = Map<string, string>

function pathOf(steps: (string | number)[]): string {
  const step = (name: string | number): string =>
    typeof name === 'string' && /^[\p{L}\p{N}_$-]+$/u.test(name) ? `.${name}` : `[${JSON.stringify(name)}]`
  return steps.map(step).join('').replace(/^\./, '') || WHOLE
}

/** Undefined for what is no JSON, or is too much to list. */
function flatten(json: string): Fields | undefined {
  const tokens = jsonTokens(json)
  if (!tokens) return undefined
  const fields: Fields = new Map()
  const steps: (string | number)[] = []
  for (const [index, token] of tokens.entries()) {
    const last = steps.length - 1
    if (token === '{' || token === '[') steps.push(token === '[' ? 0 : '')
    else if (token === '}' || token === ']') steps.pop()
    else if (tokens[index + 1] === ':') steps[last] = JSON.parse(token)
    else if (token === ',' && typeof steps[last] === 'number') steps[last]++
    else if (token !== ',' && token !== ':') {
      const path = pathOf(steps)
      if (path.length > LONGEST_PATH || fields.size === MOST_FIELDS) return undefined
      fields.set(path, /^[{[]/.test(token) ? token.replace(/\s/g, '') : token)
    }
  }
  return fields
}

export function fieldsOf({ payload, encoding, payloadSize, decoded }: Content): Fields | undefined {
  if (!decoded || 'error' in decoded) return encoding || payloadSize !== undefined ? undefined : flatten(payload)
  const { metrics } = Object(decoded.value)
  if (decoded.format !== 'sparkplug' || !Array.isArray(metrics)) return flatten(JSON.stringify(decoded.value))
  // A metric's place in the list differs from one message to the next.
  return new Map(
    metrics.slice(0, MOST_FIELDS).map((metric) => {
      const { name, alias, value = null } = Object(metric)
      return [String(name ?? `alias ${alias}`), JSON.stringify(value)]
    }),
  )
}

/** Also a number in quotes, which is how many devices send one. True and false count as 1 and 0. */
export function numberOf(json: string): number | undefined {
  if (json === 'true' || json === 'false') return Number(json === 'true')
  const number = /^"?-?\d+(\.\d+)?([eE][+-]?\d+)?"?$/.test(json) ? Number(json.replaceAll('"', '')) : Number.NaN
  // A chart's scale has to take the difference of any two.
  return Math.abs(number) < 1e100 ? number : undefined
}

export function numbersOf(fields: Fields): Map<string, number> {
  const numbers = new Map<string, number>()
  for (const [path, json] of fields) {
    const number = numberOf(json)
    if (number !== undefined) numbers.set(path, number)
  }
  return numbers
}

export interface Change {
  path: string
  before: string | undefined
  after: string | undefined
}

export type Difference =
  | { kind: 'fields'; changes: Change[] }
  /** The part that differs, between what both begin and end with. */
  | { kind: 'text'; start: string; before: string; after: string; end: string }
  | { kind: 'same' }

function textDifference(before: string[], after: string[]): Difference {
  const shorter = Math.min(before.length, after.length)
  let start = 0
  while (start < shorter && before[start] === after[start]) start++
  if (start === before.length && start === after.length) return { kind: 'same' }
  let end = 0
  while (end < shorter - start && before.at(-1 - end) === after.at(-1 - end)) end++
  const middle = (units: string[]): string => units.slice(start, units.length - end).join('')
  const ends = { start: after.slice(0, start).join(''), end: after.slice(after.length - end).join('') }
  return { kind: 'text', ...ends, before: middle(before), after: middle(after) }
}

export function difference(before: Content, after: Content): Difference {
  const [was, is] = [fieldsOf(before), fieldsOf(after)]
  if (was && is) {
    // Sparkplug sends only what has changed, so a metric that is absent is not gone.
    const paths = new Set([...is.keys(), ...(after.decoded?.format === 'sparkplug' ? [] : was.keys())])
    const all = Array.from(paths, (path) => ({ path, before: was.get(path), after: is.get(path) }))
    const changes = all.filter((change) => change.before !== change.after)
    return changes.length > 0 ? { kind: 'fields', changes } : { kind: 'same' }
  }
  const units = (content: Content): string[] =>
    before.encoding || after.encoding
      ? Array.from(bytesOf(content), (byte) => `${byte.toString(16).padStart(2, '0')} `)
      : (content.payload.match(/[\p{L}\p{N}.]+|./gsu) ?? [])
  return textDifference(units(before), units(after))
}
