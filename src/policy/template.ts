import { ConfigError, type Place } from '../config/problem.ts'
import { nearest } from '../runtime/text/nearest.ts'
import { spend } from './work-limit.ts'

/** Who a client is, as far as a policy can tell. A Client is one. */
export interface Identity {
  readonly id: string
  readonly username: string | undefined
  readonly tenant: string | undefined
  readonly attributes: Readonly<Record<string, unknown>>
  readonly address: string
}

export interface Variable {
  /** `clientId`, `username`, `tenant`, `attributes.NAME`, or one that the caller named. */
  readonly name: string
  /** The value as it stands in an identity, of whatever type. */
  readonly read: (identity: Identity) => unknown
}

/** Literal text and variables, in order. No literal is empty. */
export type Template = readonly (string | Variable)[]

export const ATTRIBUTE_PREFIX = 'attributes.'

const FIELDS = new Map<string, Variable['read']>([
  ['clientId', (identity) => identity.id],
  ['username', (identity) => identity.username],
  ['tenant', (identity) => identity.tenant],
])

const own = (holder: unknown, key: string): unknown =>
  typeof holder === 'object' && holder !== null && Object.hasOwn(holder, key)
    ? (holder as Record<string, unknown>)[key]
    : undefined

/** A dotted name is first a key as it stands, since claims are often URLs, and then a path into nested objects. */
function attributeReader(name: string): Variable['read'] {
  const path = name.split('.')
  if (path.length === 1) return ({ attributes }) => own(attributes, name)
  return ({ attributes }) => own(attributes, name) ?? path.reduce<unknown>(own, attributes)
}

const unset = (): undefined => undefined

/** The variable of this name. One that an identity does not have reads as unset. */
export function variable(spelling: string): Variable {
  const name = spelling === 'clientid' ? 'clientId' : spelling
  if (name.startsWith(ATTRIBUTE_PREFIX)) return { name, read: attributeReader(name.slice(ATTRIBUTE_PREFIX.length)) }
  return { name, read: FIELDS.get(name) ?? unset }
}

/** Takes a text apart without asking whether its variables exist. */
export function splitTemplate(text: string): Template {
  const parts: (string | Variable)[] = []
  let from = 0
  for (let open = text.indexOf('${'); open !== -1; open = text.indexOf('${', from)) {
    const close = text.indexOf('}', open)
    if (close === -1) break
    parts.push(text.slice(from, open), variable(text.slice(open + 2, close)))
    from = close + 1
  }
  return [...parts, text.slice(from)].filter((part) => part !== '')
}

/** Takes apart a text of the config. `others` names variables beyond an identity's, which the caller fills in itself. */
export function parseTemplate(text: string, place: Place | undefined, others: readonly string[] = []): Template {
  const template = splitTemplate(text)
  for (const part of template) {
    const message = typeof part === 'string' ? literalProblem(part) : variableProblem(part.name, others)
    if (message) throw new ConfigError({ place, message })
  }
  return template
}

function literalProblem(literal: string): string | undefined {
  return literal.includes('${') ? `"${literal.slice(literal.indexOf('${'))}" lacks its closing }` : undefined
}

function variableProblem(name: string, others: readonly string[]): string | undefined {
  const known = [...FIELDS.keys(), ...others]
  if (known.includes(name) || (name.startsWith(ATTRIBUTE_PREFIX) && name !== ATTRIBUTE_PREFIX)) return undefined
  const attribute = /\.(.+)/.exec(name)?.[1]
  const guess = nearest(name, attribute ? [...known, ATTRIBUTE_PREFIX + attribute] : known)
  const all = [...known, `${ATTRIBUTE_PREFIX}NAME`].map((each) => `\${${each}}`).join(', ')
  return `unknown variable \${${name}}; ${guess ? `did you mean \${${guess}}?` : `use one of ${all}`}`
}

export const variablesOf = (template: Template): Variable[] => template.filter((part) => typeof part !== 'string')

/** A string, number or boolean as text. Anything else, a list too, has none. */
export function textOf(value: unknown): string | undefined {
  if (typeof value === 'string') return value
  return typeof value === 'number' || typeof value === 'boolean' || typeof value === 'bigint' ? `${value}` : undefined
}

/** Undefined where the variable is unset or is no text. */
const readVariable = (identity: Identity, { read }: Variable): string | undefined => textOf(read(identity))

/** The text with its variables filled in; undefined where one is unset, empty, no text, or not `usable`. */
export function expand(
  template: Template,
  identity: Identity,
  usable?: (value: string) => boolean,
): string | undefined {
  let text = ''
  for (const part of template) {
    if (typeof part === 'string') {
      text += part
      continue
    }
    const value = readVariable(identity, part)
    // A short value costs less than the step that asked for it, which is counted.
    if (value && value.length > 64) spend(value.length >> 1)
    if (!value || (usable && !usable(value))) return undefined
    text += value
  }
  return text
}

/** Cuts a template at each `separator` in its literal text. What a variable holds is never cut. */
export function splitAt(template: Template, separator: string): Template[] {
  let piece: (string | Variable)[] = []
  const pieces = [piece]
  for (const part of template) {
    const cuts = typeof part === 'string' ? part.split(separator) : [part]
    for (const [index, cut] of cuts.entries()) {
      if (index > 0) {
        piece = []
        pieces.push(piece)
      }
      if (cut !== '') piece.push(cut)
    }
  }
  // An array that was pushed to has room to spare, and thousands of rules keep these.
  return pieces.map((each) => each.slice())
}

export const formatTemplate = (template: Template): string =>
  template.map((part) => (typeof part === 'string' ? part : `\${${part.name}}`)).join('')
