// The topics of one group, level by level. Levels that plainly vary are folded into one.
import { Usage } from './client-set.ts'
import { hashOf } from './distinct.ts'
import { detached, familyOf, hasDigit, isSayableTopic, looksSerial } from './names.ts'

/** Stands for a folded level. It becomes `+`, but is kept apart from a `+` that a client wrote. No topic holds it. */
export const VARIES = '\0'

// How many distinct values it takes to call a level varying.
const SERIALS = 3
const NUMBERED = 8
const WORDS_ALIKE = 25
const ANYTHING = 256

const BRANCH_WEIGHT = 320

const isWildcard = (level: string): boolean => level === '+' || level === '#'

export class TopicTree {
  usage: Usage | undefined
  #children: Map<string, TopicTree> | undefined
  /** Which new values go straight to the folded level, once there have been too many to keep. */
  #folds: 'none' | 'numbered' | 'all' = 'none'

  /** The usage of a topic, made if need be. `grew` is told the bytes that this takes. */
  reach(levels: readonly string[], grew: (weight: number) => void): Usage {
    let branch: TopicTree = this
    for (const [depth, level] of levels.entries()) branch = branch.#step(level, depth === 0, grew)
    if (!branch.usage) {
      branch.usage = new Usage()
      grew(branch.usage.weight)
    }
    return branch.usage
  }

  #step(level: string, first: boolean, grew: (weight: number) => void): TopicTree {
    const known = this.#children?.get(level)
    if (known) return known
    if (this.#folds !== 'all' && (this.#children?.size ?? 0) % ANYTHING === ANYTHING - 1) this.#makeRoom(first)
    const folded = this.#folds === 'all' || (this.#folds === 'numbered' && hasDigit(level))
    if (folded && mayFold(level, first)) return this.#child(VARIES)
    grew(BRANCH_WEIGHT + 2 * level.length)
    return this.#child(detached(level))
  }

  #child(level: string): TopicTree {
    this.#children ??= new Map()
    const child = this.#children.get(level) ?? new TopicTree()
    this.#children.set(level, child)
    return child
  }

  #foldable(first: boolean): string[] {
    return [...(this.#children?.keys() ?? [])].filter((level) => mayFold(level, first))
  }

  #makeRoom(first: boolean): void {
    const levels = this.#foldable(first)
    if (levels.length < ANYTHING / 2) return
    const numbered = levels.filter(hasDigit)
    this.#folds = numbered.length > levels.length / 2 ? 'numbered' : 'all'
    this.#fold(this.#folds === 'all' ? levels : numbered)
  }

  #fold(levels: Iterable<string>): void {
    for (const level of levels) {
      const child = this.#children?.get(level)
      if (!child) continue
      this.#children?.delete(level)
      this.#child(VARIES).absorb(child)
    }
  }

  absorb(other: TopicTree): void {
    if (this.usage && other.usage) this.usage.absorb(other.usage)
    this.usage ??= other.usage
    for (const [level, child] of other.#children ?? []) this.#child(level).absorb(child)
  }

  /** Folds every level that plainly varies. Returns a hash of what is below, by which branches are told to be alike. */
  generalize(isClientName: (level: string) => boolean, first = true): number {
    const levels = this.#foldable(first)
    const serials = levels.filter((level) => looksSerial(level) || isClientName(level))
    if (serials.length >= SERIALS) this.#fold(serials)
    for (const family of groupsOf(levels.filter(hasDigit), familyOf)) if (family.length >= NUMBERED) this.#fold(family)

    const below = new Map<string, number>()
    for (const [level, child] of this.#children ?? []) below.set(level, child.generalize(isClientName, false))
    const alike = groupsOf(this.#foldable(first), (level) => below.get(level))
    const words = alike.filter(({ length }) => length >= WORDS_ALIKE).flat()
    if (words.length > 0) {
      this.#fold(words)
      below.set(VARIES, this.#child(VARIES).generalize(isClientName, false))
    }
    let hash = this.usage ? 1 : 0
    for (const level of this.#children?.keys() ?? []) hash ^= hashOf(`${level}/${below.get(level)}`)
    return hash
  }

  /** A usage that `accepts`, of a filter that matches this topic. */
  covering(levels: readonly string[], accepts: (usage: Usage) => boolean, depth = 0): Usage | undefined {
    const level = levels[depth]
    const wild = depth > 0 || !isDollar(level ?? '')
    const rest = wild ? this.#children?.get('#')?.usage : undefined
    if (rest && accepts(rest)) return rest
    if (level === undefined) return this.usage && accepts(this.usage) ? this.usage : undefined
    for (const step of wild ? ['+', level, VARIES] : [level]) {
      const found = this.#children?.get(step)?.covering(levels, accepts, depth + 1)
      if (found) return found
    }
    return undefined
  }

  /** `levels` is only valid during the call. */
  each(visit: (usage: Usage, levels: readonly string[]) => void, levels: string[] = []): void {
    if (this.usage) visit(this.usage, levels)
    for (const [level, child] of this.#children ?? []) {
      levels.push(level)
      child.each(visit, levels)
      levels.pop()
    }
  }

  /** Forgets the usages that are not to be kept, and the branches that led only to them. */
  prune(keep: (usage: Usage) => boolean): void {
    if (this.usage && !keep(this.usage)) this.usage = undefined
    for (const [level, child] of this.#children ?? []) {
      child.prune(keep)
      if (!child.usage && !child.#children?.size) this.#children?.delete(level)
    }
  }

  get weight(): number {
    let weight = this.usage?.weight ?? 0
    for (const [level, child] of this.#children ?? []) weight += BRANCH_WEIGHT + 2 * level.length + child.weight
    return weight
  }
}

const isDollar = (level: string): boolean => level[0] === '$' && !level.startsWith('${')

/** A variable is never widened, and `+` in the first level would not match a `$` topic. */
const mayFold = (level: string, first: boolean): boolean =>
  level !== VARIES && !isWildcard(level) && isSayableTopic(level) && !(first && isDollar(level))

export function groupsOf<T>(items: Iterable<T>, keyOf: (item: T) => unknown): [T, ...T[]][] {
  const groups = new Map<unknown, [T, ...T[]]>()
  for (const item of items) {
    const key = keyOf(item)
    const group = groups.get(key)
    if (group) group.push(item)
    else groups.set(key, [item])
  }
  return [...groups.values()]
}
