import { filterProblem } from '../../topics/validity.ts'
import type { Condition } from '../matcher.ts'
import { expand, type Identity, splitAt, type Template, variablesOf } from '../template.ts'
import type { Decision } from './decision.ts'
import { choicesOf, fitsInLevel, isList, spells } from './list-level.ts'

export { fitsInLevel, hasWildcard } from './list-level.ts'

/** A topic filter that may hold variables. */
export interface RuleTopic {
  /** As it was written. */
  readonly text: string
  readonly levels: readonly Template[]
}

/** One of `acl.rules`, or a line of a Mosquitto file. */
export interface Rule {
  /** Of the rules that match a request, the one with the lowest rank decides. */
  readonly rank: number
  /** Its kinds of request and its traits: see kinds.ts. */
  readonly bits: number
  readonly topics: readonly RuleTopic[]
  readonly conditions: readonly Condition[]
  /** What it decides where it matches. */
  readonly decision: Decision
  /** For a `pattern` line that reads as if it were one user's: that user. */
  readonly underUser?: string
}

/** What a search has to tell of the rule that it found. */
export type Match = Pick<Rule, 'rank' | 'decision'>

export type UnrankedRule = Omit<Rule, 'rank'>

export const ruleTopic = (text: string, template: Template): RuleTopic => ({ text, levels: splitAt(template, '/') })

/** Why a template is no filter, as the end of a sentence; undefined when it is one. */
export const templateProblem = (template: Template): string | undefined =>
  filterProblem(template.map((part) => (typeof part === 'string' ? part : 'x')).join(''))

const MOST_FILTERS = 256

/** Each way to take one text from every list, up to a bound. */
function combinations(lists: readonly (readonly string[])[], separator: string): string[] {
  const [first = [''], ...rest] = lists.map((list) => list.slice(0, MOST_FILTERS))
  return rest.reduce(
    (starts, list) => starts.flatMap((start) => list.map((text) => start + separator + text)).slice(0, MOST_FILTERS),
    first,
  )
}

function levelTexts(level: Template, identity: Identity, refuses: boolean, preferred: string | undefined): string[] {
  const choices = choicesOf(level, identity)
  if (refuses && choices.unusable) return ['+']
  return preferred !== undefined && spells(choices, preferred) ? [preferred] : combinations(choices.texts, '')
}

/**
 * The filters that a topic is for one client: one, unless it has `[*]`. An unusable value voids an allow, and is any one
 * level in a deny. Long lists are cut short, so this is for explaining. Items that are levels of `near` are preferred.
 */
export function filtersFor({ levels }: RuleTopic, identity: Identity, refuses: boolean, near?: string): string[] {
  const preferred = near?.split('/')
  return combinations(
    levels.map((level, depth) => levelTexts(level, identity, refuses, preferred?.[depth])),
    '/',
  )
}

/** The first of `filtersFor`. */
export function filterFor(topic: RuleTopic, identity: Identity, refuses: boolean, near?: string): string | undefined {
  if (topic.levels.some((level) => level.some(isList))) return filtersFor(topic, identity, refuses, near)[0]
  const filled = topic.levels.map((level) => expand(level, identity, fitsInLevel) ?? (refuses ? '+' : undefined))
  return filled.includes(undefined) ? undefined : filled.join('/')
}

export const topicVariables = ({ levels }: RuleTopic) => levels.flatMap(variablesOf)

/** All that a rule reads of a client. */
export const ruleVariables = ({ topics, conditions }: UnrankedRule) => [
  ...topics.flatMap(topicVariables),
  ...conditions.flatMap(({ field, patterns }) => [field, ...patterns.flat().flatMap(variablesOf)]),
]
