import type { KeyPath } from '../config/loaded.ts'
import { ConfigError, type Place } from '../config/problem.ts'
import type { MatcherConfig } from '../config/schema/matcher.ts'
import { mapInSteps, runAtOnce, type Steps } from '../runtime/steps.ts'
import { addressBits, networkBits } from './address-bits.ts'
import {
  ATTRIBUTE_PREFIX,
  comparedValue,
  expand,
  type Identity,
  parseTemplate,
  splitAt,
  type Template,
  textOf,
  type Variable,
  variable,
} from './template.ts'
import { spend } from './work-limit.ts'

/** The pieces between a pattern's stars. It is cut before variables are filled in, so a `*` in one is literal. */
export type Pattern = readonly Template[]

export const parsePattern = (text: string, place: Place | undefined): Pattern =>
  splitAt(parseTemplate(text, place), '*')

/** `inDoubt` is the answer where a variable of the pattern is unset or empty. */
export function matchesPattern(pattern: Pattern, text: string, identity: Identity, inDoubt = false): boolean {
  if (inDoubt && pattern.some((piece) => expand(piece, identity) === undefined)) return true
  const last = pattern.length - 1
  let at = 0
  for (let index = 0; index <= last; index++) {
    const piece = expand(pattern[index] as Template, identity)
    if (piece === undefined) return false
    spend(40 + piece.length)
    if (last === 0) return text === piece
    if (index === last) return text.length - piece.length >= at && text.endsWith(piece)
    at = index === 0 ? (text.startsWith(piece) ? piece.length : -1) : endOfFirst(piece, text, at)
    if (at === -1) return false
  }
  return false
}

const SHORT_PIECE = 64

/** Where `piece` first ends in `text`, or -1. */
function endOfFirst(piece: string, text: string, from: number): number {
  spend((text.length - from) * Math.min(6 + piece.length, 30) + 20 * piece.length)
  if (piece.length <= SHORT_PIECE) {
    const start = text.indexOf(piece, from)
    return start === -1 ? -1 : start + piece.length
  }
  // A device may choose both texts, and indexOf can take the product of their lengths. Knuth-Morris-Pratt takes the sum.
  const fallback = new Int32Array(piece.length + 1)
  const step = (matched: number, unit: string | undefined): number => {
    let length = matched
    while (length > 0 && piece[length] !== unit) length = fallback[length] as number
    return piece[length] === unit ? length + 1 : 0
  }
  for (let at = 1; at < piece.length; at++) fallback[at + 1] = step(fallback[at] as number, piece[at])
  for (let at = from, matched = 0; at < text.length; at++) {
    matched = step(matched, text[at])
    if (matched === piece.length) return at + 1
  }
  return -1
}

/** The one text that a pattern matches, where it has no star and no variable. */
export function exactText([piece = [], ...more]: Pattern): string | undefined {
  return more.length === 0 && piece.every((part) => typeof part === 'string') ? piece.join('') : undefined
}

/** One key of a `when`. */
export interface Condition {
  readonly field: Variable
  /** The values as the config has them. */
  readonly written: readonly string[]
  readonly patterns: readonly Pattern[]
  holds(identity: Identity): boolean
}

export interface MatcherOptions {
  /** Where a key of the matcher stands, for errors. */
  locate?: (key: KeyPath) => Place | undefined
  /**
   * Whether a condition holds that cannot be told: its pattern has an unset variable, the attribute is an object, or
   * the address is none. False, except in what refuses.
   */
  inDoubt?: boolean
  /** The config's listeners. With them, a `listener` that names none is a ConfigError. */
  listeners?: readonly { name?: string | undefined }[]
}

// Neither unset nor text, and so in doubt.
const NO_ADDRESS = Symbol('no address')
const ADDRESS: Variable = { name: 'address', read: ({ address }) => addressBits(address) ?? NO_ADDRESS }

const LISTENER: Variable = { name: 'listener', read: ({ listenerName }) => listenerName }

const FEW_PATTERNS = 2

export function condition(field: Variable, written: string[], patterns: Pattern[], inDoubt: boolean): Condition {
  return runAtOnce(conditionInSteps(field, written, patterns, inDoubt))
}

function* conditionInSteps(
  field: Variable,
  written: string[],
  patterns: Pattern[],
  inDoubt: boolean,
): Steps<Condition> {
  // A long list of names is looked up; a short one is not worth the memory.
  if (patterns.length <= FEW_PATTERNS) return conditionOf({ field, written, patterns }, undefined, patterns, inDoubt)
  const exact = new Set<string>()
  const loose: Pattern[] = []
  for (const pattern of patterns) {
    const text = exactText(pattern)
    if (text === undefined) loose.push(pattern)
    else exact.add(text)
    yield
  }
  return conditionOf({ field, written, patterns }, exact, loose, inDoubt)
}

function conditionOf(
  { field, written, patterns }: Omit<Condition, 'holds'>,
  exact: ReadonlySet<string> | undefined,
  loose: readonly Pattern[],
  inDoubt: boolean,
): Condition {
  const fits = (value: unknown, identity: Identity): boolean => {
    spend(typeof value === 'string' ? 50 + (value.length >> 4) : 100)
    if (value === undefined || value === null) return false
    const text = textOf(value)
    if (text === undefined) return inDoubt
    if (exact?.has(text)) return true
    for (const pattern of loose) if (matchesPattern(pattern, text, identity, inDoubt)) return true
    return false
  }
  return {
    field,
    written,
    patterns,
    holds(identity) {
      const value = comparedValue(field, identity)
      return Array.isArray(value) ? value.some((item) => fits(item, identity)) : fits(value, identity)
    },
  }
}

/** A list-valued attribute fits when one of its items does. What the client lacks fits nothing, not even `*`. */
export function parseConditions(when: MatcherConfig, options?: MatcherOptions): Condition[] {
  return runAtOnce(conditionsInSteps(when, options))
}

export function* conditionsInSteps(
  when: MatcherConfig,
  { locate, inDoubt = false, listeners }: MatcherOptions = {},
): Steps<Condition[]> {
  const conditions: Condition[] = []
  const fields: [name: string, key: KeyPath, values: readonly unknown[] | undefined][] = []
  for (const name of ['username', 'clientId', 'tenant'] as const) fields.push([name, [name], when[name]])
  for (const [name, values] of Object.entries(when.attributes ?? {})) {
    fields.push([ATTRIBUTE_PREFIX + name, ['attributes', name], values])
  }
  for (const [name, key, values] of fields) {
    if (!values) continue
    const written = yield* mapInSteps(values, String)
    // Only a variable can be wrong, and so need its place.
    const patterns = yield* mapInSteps(written, (text, index) =>
      parsePattern(text, text.includes('${') ? locate?.([...key, index]) : undefined),
    )
    conditions.push(yield* conditionInSteps(variable(name), written, patterns, inDoubt))
    yield
  }
  if (when.listener) {
    if (listeners) requireListeners(when.listener, listeners, locate)
    const patterns = when.listener.map((name) => parsePattern(name, undefined))
    conditions.push(yield* conditionInSteps(LISTENER, when.listener, patterns, inDoubt))
  }
  if (when.address) {
    const patterns = yield* mapInSteps(when.address, (network) => [[networkBits(network)], []])
    conditions.push(yield* conditionInSteps(ADDRESS, when.address, patterns, inDoubt))
  }
  return conditions.slice()
}

const NOBODY: Identity = { id: '', username: undefined, tenant: undefined, attributes: {}, address: '' }

/** A misspelt name would switch a deny off. */
function requireListeners(
  wanted: readonly string[],
  listeners: NonNullable<MatcherOptions['listeners']>,
  locate: MatcherOptions['locate'],
): void {
  const names = listeners.flatMap(({ name }) => name ?? [])
  for (const [index, text] of wanted.entries()) {
    const pattern = parsePattern(text, undefined)
    if (names.some((name) => matchesPattern(pattern, name, NOBODY))) continue
    const known = names.length > 0 ? `the names are ${names.join(', ')}` : 'none has a name'
    const message = `no listener is named "${text}"; ${known} (a new name needs a restart)`
    throw new ConfigError({ place: locate?.(['listener', index]), message })
  }
}

export function allHold(conditions: readonly Condition[], identity: Identity): boolean {
  for (const each of conditions) if (!each.holds(identity)) return false
  return true
}

/** Compiles a matcher such as a rule's `when`. One with no keys matches every client. */
export function compileMatcher(when: MatcherConfig, options?: MatcherOptions): (identity: Identity) => boolean {
  const conditions = parseConditions(when, options)
  return (identity) => allHold(conditions, identity)
}
