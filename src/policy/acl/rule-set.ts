import { mapInSteps, type Steps } from '../../runtime/steps.ts'
import { allHold, type Condition, exactText, type Pattern } from '../matcher.ts'
import { comparedValue, type Identity, textOf, type Variable, variablesOf } from '../template.ts'
import { spend } from '../work-limit.ts'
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
interface Bucket {
  readonly field: Variable
  readonly cut: number
  readonly byText: Map<string, RuleSet>
  /** The denies, for a value that is no text, and so has no key. */
  readonly all: RuleSet
}

interface IndexEntry {
  field: Variable
  keys: Key[]
}

/** How many more entries an index may make to speed up searches. Without a bound, they multiply. */
export interface Budget {
  left: number
}

const FEW = 4
const NO_FIELDS: readonly string[] = []

/**
 * The rules that share a topic, and differ in whom they are for. More than a few are filed by the literal
 * start or end of a value in their `when`, and those that share a key by their next condition. So a search tries only
 * the rules that are likely to hold.
 */
export class RuleSet {
  rules: Rule[] = []
  #bits = 0
  readonly #filedBy: readonly string[]
  #filed: { buckets: Bucket[]; unfiled: Rule[] } | undefined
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

  /** Whether `prepare` has anything to do. */
  get needsPreparing(): boolean {
    return !this.#inOrder || this.rules.length > FEW
  }

  /** To be run once all rules are added. A set that the budget does not cover is searched rule by rule. */
  *prepare(budget: Budget): Steps {
    if (!this.#inOrder) this.rules = yield* byRank(this.rules)
    this.#inOrder = true
    if (this.rules.length <= FEW || budget.left <= 0) return
    let cost = 0
    for (const { conditions } of this.rules) {
      for (const { field, patterns } of conditions) if (!this.#filedBy.includes(field.name)) cost += patterns.length
    }
    yield
    if (cost === 0 || cost > budget.left) return
    budget.left -= cost
    this.#filed = yield* file(this.rules, this.#filedBy)
    for (const { byText, all } of this.#filed.buckets) {
      for (const set of byText.values()) {
        if (set.needsPreparing) yield* set.prepare(budget)
        yield
      }
      yield* all.prepare(budget)
    }
  }

  /** Offers `search` the first rule that has the `wanted` bits and whose conditions hold. */
  search(search: Search, wanted: number): void {
    if (!hasAll(this.#bits, wanted)) return
    if (!this.#filed) {
      tryEach(this.rules, search, wanted)
      return
    }
    for (const bucket of this.#filed.buckets) {
      const value = comparedValue(bucket.field, search.identity)
      if (Array.isArray(value)) for (const item of value) lookUp(bucket, item, search, wanted)
      else lookUp(bucket, value, search, wanted)
    }
    tryEach(this.#filed.unfiled, search, wanted)
  }
}

function* byRank(rules: readonly Rule[]): Steps<Rule[]> {
  if (rules.length <= 2048) return rules.toSorted((a, b) => a.rank - b.rank)
  const half = rules.length >> 1
  const [left, right] = [yield* byRank(rules.slice(0, half)), yield* byRank(rules.slice(half))]
  yield
  // Two sorted runs, which V8 merges in one pass.
  return left.concat(right).sort((a, b) => a.rank - b.rank)
}

function tryEach(rules: readonly Rule[], search: Search, wanted: number): void {
  for (const rule of rules) {
    if (rule.rank >= search.bound) return
    spend(30)
    if (hasAll(rule.bits, wanted) && allHold(rule.conditions, search.identity)) {
      search.found = rule
      search.bound = rule.rank
    }
  }
}

function lookUp({ cut, byText, all }: Bucket, value: unknown, search: Search, wanted: number): void {
  spend(100 + Math.abs(cut))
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
function* indexEntries({ field, patterns }: Condition, refuses: boolean): Steps<IndexEntry[]> {
  const found: IndexEntry[] = []
  for (const end of ['start', 'end'] as const) {
    const keys = yield* mapInSteps(patterns, (pattern) => keyOf(pattern, end, refuses))
    if (keys.length === 0 || !keys.every((key) => key !== undefined)) continue
    found.push({ field, keys })
    if (keys.every(({ cut }) => cut === 0)) break
  }
  return found
}

function* file(rules: readonly Rule[], filedBy: readonly string[]): Steps<{ buckets: Bucket[]; unfiled: Rule[] }> {
  const label = (field: Variable, { cut, text }: Key) => `${field.name}\0${cut}\0${text}`
  const choices: IndexEntry[][] = []
  const sharers = new Map<string, number>()
  for (const { conditions, bits } of rules) {
    const ofRule: IndexEntry[] = []
    for (const each of conditions) {
      if (!filedBy.includes(each.field.name)) ofRule.push(...(yield* indexEntries(each, hasAll(bits, REFUSES))))
    }
    choices.push(ofRule)
    for (const { field, keys } of ofRule) {
      const counted = new Set<string>()
      for (const key of keys) {
        const name = label(field, key)
        if (!counted.has(name)) sharers.set(name, (sharers.get(name) ?? 0) + 1)
        counted.add(name)
        yield
      }
    }
    yield
  }

  const buckets = new Map<string, Bucket>()
  const unfiled: Rule[] = []
  for (const [index, rule] of rules.entries()) {
    let best: IndexEntry | undefined
    // A key that every rule has tells none apart.
    let leastLoad = rules.length
    for (const indexEntry of choices[index] ?? []) {
      const counts = yield* mapInSteps(indexEntry.keys, (key) => sharers.get(label(indexEntry.field, key)) ?? 0)
      const load = counts.reduce((sum, count) => sum + count, 0) / counts.length
      if (load >= leastLoad) continue
      best = indexEntry
      leastLoad = load
    }
    yield
    if (!best) {
      unfiled.push(rule)
      continue
    }
    const { field, keys } = best
    const fields = [...filedBy, field.name]
    for (const { cut, text } of keys) {
      const name = `${field.name}\0${cut}`
      const bucket = buckets.get(name) ?? { field, cut, byText: new Map<string, RuleSet>(), all: new RuleSet(fields) }
      const set = bucket.byText.get(text) ?? new RuleSet(fields)
      buckets.set(name, bucket)
      bucket.byText.set(text, set)
      if (hasAll(rule.bits, REFUSES)) bucket.all.add(rule)
      set.add(rule)
      yield
    }
  }
  return { buckets: [...buckets.values()], unfiled }
}
