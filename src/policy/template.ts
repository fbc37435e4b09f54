import { ConfigError, type Place } from '../config/problem.ts'
import { nearest } from '../runtime/text/nearest.ts'
import { attributeName, attributeReader, EACH } from './attribute-path.ts'
import { spend } from './work-limit.ts'

/** Who a client is, as far as a policy can tell. A Client is one. */
export interface Identity {
  readonly id: string
  readonly username: string | undefined
  readonly tenant: string | undefined
  readonly attributes: Readonly<Record<string, unknown>>
  readonly address: string
  readonly listenerName?: string | undefined
}

export interface Variable {
  /** `clientId`, `username`, `tenant`, `attributes.NAME`, or one that the caller named. */
  readonly name: string
  /** The value as it stands in an identity, of whatever type. */
  readonly read: (identity: Identity) => unknown
  /** Written with `[*]`: in a topic, it stands for each of its items. */
  readonly each?: boolean
  /** An OAuth scope, whose text is a list of words [RFC 6749, 3.3]. */
  readonly words?: boolean
}

/** Literal text and variables, in order. No literal is empty. */
export type Template = readonly (string | Variable)[]

export const ATTRIBUTE_PREFIX = 'attributes.'

const FIELDS = new Map<string, Variable['read']>([
  ['clientId', (identity) => identity.id],
  ['username', (identity) => identity.username],
  ['tenant', (identity) => identity.tenant],
])

const SCOPES = ['scope', 'scp']

function attribute(name: string): Variable {
  const path = name.slice(ATTRIBUTE_PREFIX.length)
  const read = attributeReader(path)
  const words = SCOPES.includes(attributeName(path))
  return { name, read: ({ attributes }) => read(attributes), each: path.includes(EACH), words }
}

function wordsOf(value: unknown): unknown[] {
  spend(100)
  if (typeof value !== 'string' || !value.includes(' ')) return [value]
  spend(30 * value.length)
  return value.split(' ').filter((word) => word !== '')
}

/** The items of a list, or the words of a scope. Any other value, an unset one too, is the only item. */
export function itemsOf({ read, words }: Variable, identity: Identity): readonly unknown[] {
  const value = read(identity)
  const items = Array.isArray(value) ? value : [value]
  return words ? items.flatMap(wordsOf) : items
}

/** What a condition compares: the value, or a list of which one item has to fit. A scope fits whole, and by each word. */
export function comparedValue(field: Variable, identity: Identity): unknown {
  const value = field.read(identity)
  return field.words ? [value].flat().concat(itemsOf(field, identity)) : value
}

const unset = (): undefined => undefined

/** The variable of this name. One that an identity does not have reads as unset. */
export function variable(spelling: string): Variable {
  const name = spelling === 'clientid' ? 'clientId' : spelling
  if (name.startsWith(ATTRIBUTE_PREFIX)) return attribute(name)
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
  const template = parseTopicTemplate(text, place, others)
  const list = variablesOf(template).find(({ each }) => each)
  if (!list) return template
  throw new ConfigError({ place, message: `\${${list.name}} has ${EACH}, which only the topics of acl.rules can have` })
}

/** As `parseTemplate`, for a text that may hold `[*]`. */
export function parseTopicTemplate(text: string, place: Place | undefined, others: readonly string[] = []): Template {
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
  const path = /\.(.+)/.exec(name)?.[1]
  const guess = nearest(name, path ? [...known, ATTRIBUTE_PREFIX + path] : known)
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
