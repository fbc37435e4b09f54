import type { KeyPath } from '../../config/loaded.ts'
import { mayBringAttributes } from '../../config/schema/auth.ts'
import type { PlanConfig } from '../../config/schema/limits.ts'
import { type Condition, exactText, matchesPattern, type Pattern, parseConditions } from '../../policy/matcher.ts'
import { type Identity, variablesOf } from '../../policy/template.ts'
import type { Review, Warning } from './warning.ts'

const NOBODY: Identity = { id: '', username: undefined, tenant: undefined, attributes: {}, address: '' }
/** Stands for whatever a star matches. No pattern spells it out, so only another star matches it. */
const ANY_TEXT = '\u0003'
const TENANT_NAME = /^[\w-]{1,64}$/

/** Whether `wide` matches all that `narrow` does. False where variables make that uncertain. */
function contains(wide: Pattern, narrow: Pattern): boolean {
  if (narrow.some((piece) => variablesOf(piece).length > 0)) return false
  return matchesPattern(wide, narrow.map((piece) => piece.join('')).join(ANY_TEXT), NOBODY)
}

const covers = (wide: Condition, narrow: Condition): boolean =>
  wide.field.name === narrow.field.name &&
  narrow.patterns.every(
    (pattern, index) =>
      wide.written.includes(narrow.written[index] as string) || wide.patterns.some((each) => contains(each, pattern)),
  )

const coversAll = (wide: Condition[], narrow: Condition[]): boolean =>
  wide.every((theirs) => narrow.some((own) => covers(theirs, own)))

/** The earlier plans that take all of a plan's clients. They may do so together, each with some values of one key. */
function shadowing(own: Condition[], earlier: Condition[][]): number[] | undefined {
  const first = (conditions: Condition[]) => earlier.findIndex((theirs) => coversAll(theirs, conditions))
  const single = first(own)
  if (single !== -1) return [single]
  for (const split of own.filter(({ patterns }) => patterns.length > 1)) {
    const found = new Set<number>()
    const allTaken = split.patterns.every((pattern, index) => {
      const part = { ...split, patterns: [pattern], written: split.written.slice(index, index + 1) }
      return !found.add(first(own.map((each) => (each === split ? part : each)))).has(-1)
    })
    if (allTaken) return [...found]
  }
  return undefined
}

function whyNobodyFits(conditions: Condition[], { loaded, userAuthenticates }: Review): string | undefined {
  const { tenants, auth } = loaded.config
  const tenant = conditions.find(({ field }) => field.name === 'tenant')
  if (tenant && !tenants && !userAuthenticates) return 'there is no tenants section'
  if (tenants && tenant?.patterns.map(exactText).every((name) => name !== undefined && !TENANT_NAME.test(name))) {
    return 'a tenant’s name is 1 to 64 letters, digits, _ and -'
  }
  const hasAttributes = userAuthenticates || mayBringAttributes(auth)
  if (!hasAttributes && conditions.some(({ field }) => field.name.startsWith('attributes.'))) {
    return 'no client has attributes; they come from jwt, sql, http, certificate or a hook'
  }
  return undefined
}

/** Plans that can never apply, in whole or in part. */
export function planWarnings(review: Review): Warning[] {
  const { config, locate } = review.loaded
  const plans: PlanConfig[] = config.limits.plans ?? []
  const earlier: Condition[][] = []
  const warnings: Warning[] = []
  for (const [index, { name, when = {}, tenant }] of plans.entries()) {
    const warn = (key: KeyPath, text: string) =>
      warnings.push({
        code: 'idle-setting',
        place: locate(['limits', 'plans', index, ...key]),
        message: `the plan ${JSON.stringify(name)} ${text}`,
      })
    const conditions = parseConditions(when)
    const nobody = whyNobodyFits(conditions, review)
    const takers = shadowing(conditions, earlier)?.map((at) => JSON.stringify(plans[at]?.name))
    if (nobody) warn(['when'], `never applies, since ${nobody}`)
    else if (takers) warn([], `never applies, since all its clients fit an earlier plan: ${takers.join(', ')}`)
    else if (tenant && !config.tenants && !review.userAuthenticates) {
      warn(['tenant'], 'has tenant limits that hold nobody back, since there is no tenants section')
    }
    earlier.push(conditions)
  }
  return warnings
}
