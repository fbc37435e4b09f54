import { runAtOnce, type Steps } from '../../runtime/steps.ts'
import { levelEnd, spelledOut } from '../../topics/containment.ts'
import { expand, formatTemplate, type Identity, itemsOf, type Template } from '../template.ts'
import { spend } from '../work-limit.ts'
import { DROPS, hasAll, REACHES_DOLLAR, REFUSES } from './kinds.ts'
import { choicesOf, isList, spells } from './list-level.ts'
import { fitsInLevel, type Match, type Rule } from './rule.ts'
import { type Budget, RuleSet, type Search } from './rule-set.ts'

/** The levels with the same variables and as much text around them: `dev-${clientId}` and `hub-${clientId}` share one. */
interface Slot {
  readonly name: string
  readonly middle: Template
  readonly hasList: boolean
  readonly before: number
  readonly after: number
  /** By the text before and after, joined. */
  readonly children: Map<string, Branch>
  /** The children that have denies, for a client whose variable is unusable. */
  anyValue: readonly Branch[]
}

const NO_BRANCHES: readonly Branch[] = []

class Branch {
  /** The bits and the lowest rank of the rules here and below, by which a search skips a branch. */
  bits = 0
  rank = NO_RANK
  /** The levels of the denies' topics from here down, which is the most that merging this branch can cost. */
  denyLevels = 0
  literals: Map<string, Branch> | undefined
  slots: Slot[] | undefined
  plus: Branch | undefined
  /** The rules whose topic ends here, and those whose topic goes on with `#`. */
  ending: RuleSet | undefined
  hash: RuleSet | undefined
  /** Where a `+` in a shared subscription leads. */
  anyLevel: readonly Branch[] = NO_BRANCHES
}

// A small integer, which V8 keeps unboxed.
const NO_RANK = 2 ** 30 - 1
const FEW_CHILDREN = 8
/** What any index may spend, beyond a multiple of its size. */
const SPARE = 20_000

interface TopicSearch extends Search {
  readonly topic: string
  /** Whether a rule need only share a topic with the filter, rather than contain it. */
  readonly overlap: boolean
}

/** Rules by topic level, variables included. A search costs by the depth of the topic, not by the number of rules. */
export class RuleIndex {
  readonly #root = new Branch()

  constructor(rules: readonly Rule[]) {
    runAtOnce(this.#fill(rules))
  }

  static *inSteps(rules: readonly Rule[]): Steps<RuleIndex> {
    const index = new RuleIndex([])
    yield* index.#fill(rules)
    return index
  }

  *#fill(rules: readonly Rule[]): Steps {
    let size = 0
    for (const rule of rules) {
      for (const { patterns } of rule.conditions) size += patterns.length
      for (const { text, levels } of rule.topics) {
        const spelled = spelledOut(text)
        insert(
          this.#root,
          spelled === text ? levels : spelled.split('/').map((level) => [level]),
          unlessEmpty(rule, levels),
        )
        size++
        yield
      }
    }
    yield* prepare(this.#root, { left: SPARE + 8 * size }, { left: SPARE + 2 * this.#root.denyLevels })
  }

  /** The rule of lowest rank that answers this kind of request, and contains the topic or filter. */
  containing(identity: Identity, kind: number, filter: string): Rule | undefined {
    return this.#find({ identity, found: undefined, bound: NO_RANK, topic: spelledOut(filter), overlap: false }, kind)
  }

  /** A deny that ranks before `allow`, and would drop some of what `filter` matches. */
  dropping(identity: Identity, filter: string, allow: Match | undefined): Rule | undefined {
    const bound = allow?.rank ?? NO_RANK
    return this.#find({ identity, found: undefined, bound, topic: spelledOut(filter), overlap: true }, DROPS)
  }

  #find(search: TopicSearch, wanted: number): Rule | undefined {
    walk(this.#root, search, 0, wanted)
    return search.found
  }
}

function walk(branch: Branch, search: TopicSearch, from: number, wanted: number): void {
  spend(60)
  if (branch.rank >= search.bound || !hasAll(branch.bits, wanted)) return
  const { topic } = search
  branch.hash?.search(search, wanted)
  if (from > topic.length) {
    branch.ending?.search(search, wanted)
    return
  }
  if (!branch.literals && !branch.plus && !branch.slots && !search.overlap) return
  const end = levelEnd(topic, from)
  const level = topic.slice(from, end)
  spend(level.length)
  if (search.overlap && (level === '+' || level === '#')) {
    if (level === '#') branch.ending?.search(search, wanted)
    for (const child of branch.anyLevel) walk(child, search, level === '#' ? from : end + 1, wanted)
    return
  }
  if (level === '#') return
  const literal = branch.literals?.get(level)
  if (literal) walk(literal, search, end + 1, wanted)
  const ofWildcard = from === 0 && level[0] === '$' ? wanted | REACHES_DOLLAR : wanted
  if (branch.plus) walk(branch.plus, search, end + 1, ofWildcard)
  if (!branch.slots) return
  for (const slot of branch.slots) {
    const { middle, before, after, children } = slot
    const inside = level.length - after < before ? undefined : level.slice(before, level.length - after)
    const choices = slot.hasList ? choicesOf(middle, search.identity) : undefined
    const value = choices ? undefined : expand(middle, search.identity, fitsInLevel)
    if (choices ? choices.unusable : value === undefined) {
      for (const child of slot.anyValue) walk(child, search, end + 1, ofWildcard | REFUSES)
    }
    if (inside === undefined || !(choices ? spells(choices, inside) : inside === value)) continue
    const child = children.get(level.slice(0, before) + level.slice(level.length - after))
    if (child) walk(child, search, end + 1, wanted)
  }
}

/** A deny over an empty list refuses nothing. The wildcard of a shared subscription passes a level without reading it. */
function unlessEmpty(rule: Rule, levels: readonly Template[]): Rule {
  if (!hasAll(rule.bits, REFUSES) || !levels.some((level) => level.some(isList))) return rule
  const hasItems = levels
    .flat()
    .filter(isList)
    .map((field) => {
      return { field, written: [], patterns: [], holds: (identity: Identity) => itemsOf(field, identity).length > 0 }
    })
  return { ...rule, conditions: [...rule.conditions, ...hasItems] }
}

function obtain(children: Map<string, Branch>, key: string): Branch {
  const child = children.get(key) ?? new Branch()
  children.set(key, child)
  return child
}

function literalChild(branch: Branch, text: string): Branch {
  if (text === '+') {
    branch.plus ??= new Branch()
    return branch.plus
  }
  branch.literals ??= new Map()
  return obtain(branch.literals, text)
}

function slotChild(
  branch: Branch,
  { middle, before, after }: Pick<Slot, 'middle' | 'before' | 'after'>,
  around: string,
) {
  const name = `${before} ${after} ${formatTemplate(middle)}`
  let slot = branch.slots?.find((each) => each.name === name)
  if (!slot) {
    slot = { name, middle, hasList: middle.some(isList), before, after, children: new Map(), anyValue: NO_BRANCHES }
    branch.slots = [slot].concat(branch.slots ?? [])
  }
  return obtain(slot.children, around)
}

function childFor(branch: Branch, level: Template): Branch {
  const first = level.findIndex((part) => typeof part !== 'string')
  if (first === -1) return literalChild(branch, level.join(''))
  const end = level.findLastIndex((part) => typeof part !== 'string') + 1
  const [head, tail] = [level.slice(0, first).join(''), level.slice(end).join('')]
  return slotChild(branch, { middle: level.slice(first, end), before: head.length, after: tail.length }, head + tail)
}

function note(branch: Branch, { bits, rank }: Rule | Branch): void {
  branch.bits |= bits
  branch.rank = Math.min(branch.rank, rank)
}

function addRule(branch: Branch, where: 'ending' | 'hash', rule: Rule): void {
  branch[where] ??= new RuleSet()
  branch[where].add(rule)
}

function insert(root: Branch, levels: readonly Template[], rule: Rule): void {
  const hash = levels.at(-1)?.[0] === '#'
  let below = hasAll(rule.bits, REFUSES) ? levels.length + 1 : 0
  let branch = root
  for (const level of hash ? levels.slice(0, -1) : levels) {
    note(branch, rule)
    if (below > 0) branch.denyLevels += below--
    branch = childFor(branch, level)
  }
  note(branch, rule)
  branch.denyLevels += below
  addRule(branch, hash ? 'hash' : 'ending', rule)
}

/** Does ahead, from the top down, all that would otherwise fall to the first search to pass each branch. */
function* prepare(root: Branch, indexing: Budget, merging: Budget): Steps {
  const queue = [root]
  /** Many are merged, so that a search does not have to visit each. */
  function* shortcut(children: Branch[], wanted: number): Steps<readonly Branch[]> {
    const kept = children.filter(({ bits }) => hasAll(bits, wanted))
    if (kept.length === 0) return NO_BRANCHES
    const cost = kept.reduce((sum, { denyLevels }) => sum + denyLevels, 0)
    if (kept.length <= FEW_CHILDREN || cost > merging.left) return kept.slice()
    merging.left -= cost
    const all = new Branch()
    for (const child of kept) yield* merge(child, all, wanted)
    queue.push(all)
    return [all]
  }
  for (const branch of queue) {
    for (const set of [branch.ending, branch.hash]) if (set?.needsPreparing) yield* set.prepare(indexing)
    const reachable = branch.plus ? [branch.plus] : []
    if (branch.plus) queue.push(branch.plus)
    for (const [text, child] of branch.literals ?? []) {
      if (branch !== root || text[0] !== '$') reachable.push(child)
      if (queue.push(child) % 256 === 0) yield
    }
    for (const slot of branch.slots ?? []) {
      for (const child of slot.children.values()) {
        reachable.push(child)
        if (queue.push(child) % 256 === 0) yield
      }
      if (branch.denyLevels > 0) slot.anyValue = yield* shortcut([...slot.children.values()], REFUSES)
    }
    if (branch.denyLevels > 0) branch.anyLevel = yield* shortcut(reachable, DROPS)
    yield
  }
}

/** Adds those rules of `from` that have the `wanted` bits. */
function* merge(from: Branch, into: Branch, wanted: number): Steps {
  note(into, from)
  into.denyLevels += from.denyLevels
  for (const where of ['ending', 'hash'] as const) {
    for (const rule of from[where]?.rules ?? []) if (hasAll(rule.bits, wanted)) addRule(into, where, rule)
  }
  yield
  const isWanted = ({ bits }: Branch) => hasAll(bits, wanted)
  if (from.plus && isWanted(from.plus)) yield* merge(from.plus, literalChild(into, '+'), wanted)
  for (const [text, child] of from.literals ?? []) {
    if (isWanted(child)) yield* merge(child, literalChild(into, text), wanted)
  }
  for (const slot of from.slots ?? []) {
    for (const [around, child] of slot.children) {
      if (isWanted(child)) yield* merge(child, slotChild(into, slot, around), wanted)
    }
  }
}
