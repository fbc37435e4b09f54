import { filterProblem } from '../../topics/validity.ts'
import type { Condition } from '../matcher.ts'
import { expand, type Identity, splitAt, type Template, variablesOf } from '../template.ts'
import type { Decision } from './decision.ts'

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
}

/** What a search has to tell of the rule that it found. */
export type Match = Pick<Rule, 'rank' | 'decision'>

export type UnrankedRule = Omit<Rule, 'rank'>

export const ruleTopic = (text: string, template: Template): RuleTopic => ({ text, levels: splitAt(template, '/') })

/** Why a template is no filter, as the end of a sentence; undefined when it is one. */
export const templateProblem = (template: Template): string | undefined =>
  filterProblem(template.map((part) => (typeof part === 'string' ? part : 'x')).join(''))

// A device can make its id 64 KiB long, which includes scans many times faster than a regular expression does.
export const hasWildcard = (value: string): boolean => value.includes('+') || value.includes('#')

/** Whether a variable's value stays one plain level of a topic. */
export const fitsInLevel = (value: string): boolean => value[0] !== '$' && !value.includes('/') && !hasWildcard(value)

/** The filter that a topic is for one client. An unusable variable voids an allow, and is any one level in a deny. */
export function filterFor({ levels }: RuleTopic, identity: Identity, refuses: boolean): string | undefined {
  const filled = levels.map((level) => expand(level, identity, fitsInLevel) ?? (refuses ? '+' : undefined))
  return filled.includes(undefined) ? undefined : filled.join('/')
}

export const topicVariables = ({ levels }: RuleTopic) => levels.flatMap(variablesOf)

/** All that a rule reads of a client. */
export const ruleVariables = ({ topics, conditions }: UnrankedRule) => [
  ...topics.flatMap(topicVariables),
  ...conditions.flatMap(({ field, patterns }) => [field, ...patterns.flat().flatMap(variablesOf)]),
]
