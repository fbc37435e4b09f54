import { allHold, type Condition, exactText, type Pattern } from '../matcher.ts'
import { type Identity, textOf, type Variable, variablesOf } from '../template.ts'
import { hasAll, REFUSES } from './kinds.ts'
import type { Rule } from './rule.ts'

/** The search for the rule of lowest rank that matches one request. */
export interface Search {
  readonly identity: Identity
  found: Rule | undefined
  /** Only a rule that ranks below this is of interest. */
  bound: number
}

/** Which part of a value a key is: all of it (0), its first `cut` characters, or its last `-cut`. */
interface Key {
  cut: number
  text: string
}

/** Rules filed by one part of one field. */
interface Shelf {
  readonly field: Variable
  readonly cut: number
  readonly byText: Map<string, RuleSet>
  /** For a value that is no text, and so has no key. */
  readonly all: RuleSet
}

interface Filing {
  field: Variable
  keys: Key[]
}

const FEW = 4
const NO_FIELDS: readonly string[] = []

/**
 * The rules that share a topic, and differ in whom they are for. More than a few are filed, on first use, by the literal
 * start or end of a value in their `when`, and those that share a key by their next condition. So a search tries only
 * the rules that are likely to hold.
 */
export class RuleSet {
  rules: Rule[] = []
  #bits = 0
  readonly #filedBy: readonly string[]
  #filed: { shelves: Shelf[]; unfiled: Rule[] } | undefined
  #inOrder = true

  constructor(filedBy = NO_FIELDS) {
    this.#filedBy = filedBy
  }

  add(rule: Rule): void {
    const last = this.rules.at(-1)
    if (last === rule) return
    if (last && last.rank > rule.rank) this.#inOrder = false
    // Most sets stay at one rule, and push would make room for many.
    if (last) this.rules.push(rule)
    else this.rules = [rule]
    this.#bits |= rule.bits
  }

  /** Offers `search` the first rule that has the `wanted` bits and whose conditions hold. */
  search(search: Search, wanted: number): void {
    if (!hasAll(this.#bits, wanted)) return
    if (!this.#inOrder) {
      this.rules.sort((a, b) => a.rank - b.rank)
      this.#inOrder = true
    }
    if (this.rules.length <= FEW) {
      tryEach(this.rules, search, wanted)
      return
    }
    this.#filed ??= file(this.rules, this.#filedBy)
    for (const shelf of this.#filed.shelves) {
      const value = shelf.field.read(search.identity)
      if (Array.isArray(value)) for (const item of value) lookUp(shelf, item, search, wanted)
      else lookUp(shelf, value, search, wanted)
    }
    tryEach(this.#filed.unfiled, search, wanted)
  }
}

function tryEach(rules: readonly Rule[], search: Search, wanted: number): void {
  for (const rule of rules) {
    if (rule.rank >= search.bound) return
    if (hasAll(rule.bits, wanted) && allHold(rule.conditions, search.identity)) {
      search.found = rule
      search.bound = rule.rank
    }
  }
}

function lookUp({ cut, byText, all }: Shelf, value: unknown, search: Search, wanted: number): void {
  if (value === undefined || value === null) return
  const text = textOf(value)
  if (text === undefined) all.search(search, wanted | REFUSES)
  else byText.get(cut === 0 ? text : cut > 0 ? text.slice(0, cut) : text.slice(cut))?.search(search, wanted)
}

function keyOf(pattern: Pattern, end: 'start' | 'end', refuses: boolean): Key | undefined {
  const text = exactText(pattern)
  if (text !== undefined) return { cut: 0, text }
  // In a deny, a pattern with an unset variable matches any value.
  if (refuses && variablesOf(pattern.flat()).length > 0) return undefined
  const part = end === 'start' ? pattern[0]?.[0] : pattern.at(-1)?.at(-1)
  return typeof part === 'string' ? { cut: end === 'start' ? part.length : -part.length, text: part } : undefined
}

/** The ways to file a rule under a condition, such that every value that meets it has one of the keys. */
function filings({ field, patterns }: Condition, refuses: boolean): Filing[] {
  return (['start', 'end'] as const).flatMap((end) => {
    const keys = patterns.map((pattern) => keyOf(pattern, end, refuses))
    if (keys.length === 0 || !keys.every((key) => key !== undefined)) return []
    return end === 'end' && keys.every(({ cut }) => cut === 0) ? [] : [{ field, keys }]
  })
}

function file(rules: readonly Rule[], filedBy: readonly string[]): { shelves: Shelf[]; unfiled: Rule[] } {
  const choices = rules.map(({ conditions, bits }) =>
    conditions.flatMap((each) => (filedBy.includes(each.field.name) ? [] : filings(each, hasAll(bits, REFUSES)))),
  )
  const label = (field: Variable, { cut, text }: Key) => `${field.name}\0${cut}\0${text}`
  const sharers = new Map<string, number>()
  for (const { field, keys } of choices.flat()) {
    for (const name of new Set(keys.map((key) => label(field, key)))) sharers.set(name, (sharers.get(name) ?? 0) + 1)
  }
  const crowding = ({ field, keys }: Filing) =>
    keys.reduce((sum, key) => sum + (sharers.get(label(field, key)) ?? 0), 0) / keys.length

  const shelves = new Map<string, Shelf>()
  const unfiled: Rule[] = []
  for (const [index, rule] of rules.entries()) {
    const [best] = (choices[index] ?? []).sort((a, b) => crowding(a) - crowding(b))
    // A key that every rule has tells none apart.
    if (!best || crowding(best) === rules.length) {
      unfiled.push(rule)
      continue
    }
    const { field, keys } = best
    const fields = [...filedBy, field.name]
    for (const { cut, text } of keys) {
      const name = `${field.name}\0${cut}`
      const shelf = shelves.get(name) ?? { field, cut, byText: new Map<string, RuleSet>(), all: new RuleSet(fields) }
      const set = shelf.byText.get(text) ?? new RuleSet(fields)
      shelves.set(name, shelf)
      shelf.byText.set(text, set)
      shelf.all.add(rule)
      set.add(rule)
    }
  }
  return { shelves: [...shelves.values()], unfiled }
}
