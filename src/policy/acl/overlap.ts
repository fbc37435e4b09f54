// For `subscriptions: filter`.
import { overlaps } from '../../topics/containment.ts'
import { allHold } from '../matcher.ts'
import { expand, type Identity, type Template } from '../template.ts'
import { OVER_LIMIT, spend } from '../work-limit.ts'
import { type Decision, decision, FILTERED_DETAIL } from './decision.ts'
import { hasAll, REFUSES } from './kinds.ts'
import { choicesOf, fitsInLevel, isList, spells } from './list-level.ts'
import type { Rule, RuleTopic } from './rule.ts'

// Granting is the safe side here: it delivers nothing that a rule does not allow, and refusing could lose messages.
const UNSEARCHED = decision(
  true,
  'default',
  'there are too many rules to look for an overlap, and each delivery is judged',
)

/** Of a list's items, the one that the subscription names, or else any. */
function levelFor(level: Template, identity: Identity, asked: string | undefined): string | undefined {
  if (!level.some(isList)) return expand(level, identity, fitsInLevel)
  const choices = choicesOf(level, identity)
  if (asked !== undefined && spells(choices, asked)) return asked
  const firsts = choices.texts.map(([first]) => first)
  return firsts.includes(undefined) ? undefined : firsts.join('')
}

function topicOverlaps({ levels }: RuleTopic, identity: Identity, filter: string, asked: readonly string[]): boolean {
  spend(200 + 100 * levels.length + (filter.length >> 3))
  const filled = levels.map((level, depth) => levelFor(level, identity, asked[depth]))
  return !filled.includes(undefined) && overlaps(filled.join('/'), filter)
}

/** Grants a plain subscription through which the client could receive something that one of `rules` allows. */
export function grantByOverlap(
  rules: readonly Rule[],
  identity: Identity,
  kind: number,
  filter: string,
): Decision | undefined {
  const asked = filter.split('/')
  try {
    const found = rules.find(({ bits, conditions, topics }) => {
      spend(30)
      if (!hasAll(bits, kind) || hasAll(bits, REFUSES) || !allHold(conditions, identity)) return false
      return topics.some((topic) => topicOverlaps(topic, identity, filter, asked))
    })
    return found && { ...found.decision, detail: FILTERED_DETAIL }
  } catch (error) {
    if (error !== OVER_LIMIT) throw error
    return UNSEARCHED
  }
}
