import { EVERY_KIND, hasAll, REFUSES } from '../../policy/acl/kinds.ts'
import { filterFor, type Rule, type RuleTopic } from '../../policy/acl/rule.ts'
import { RuleIndex } from '../../policy/acl/rule-index.ts'
import { attributeName } from '../../policy/attribute-path.ts'
import { type Condition, matchesPattern, type Pattern } from '../../policy/matcher.ts'
import { ATTRIBUTE_PREFIX, expand, type Identity, type Variable } from '../../policy/template.ts'

// To reason about every client at once, each variable and each star is given a value that no rule spells out, and that
// so only the same variable or a wildcard matches.
const standIn = (name: string): string => `\u0001${Buffer.from(name).toString('hex')}\u0002`
const STAR = '\u0003'

const KINDS = Array.from({ length: 32 - Math.clz32(EVERY_KIND) }, (_, position) => 1 << position)

function anyClient(variables: Iterable<Variable>): Identity {
  const names = [...variables]
    .map(({ name }) => attributeName(name))
    .filter((name) => name.startsWith(ATTRIBUTE_PREFIX))
  const attributes = Object.fromEntries(names.map((name) => [name.slice(ATTRIBUTE_PREFIX.length), standIn(name)]))
  return { id: standIn('clientId'), username: standIn('username'), tenant: standIn('tenant'), attributes, address: '' }
}

/** Gives the deny that refuses all that an allow's topic admits, to every client that the allow is for. */
export function coveringDenies(rules: readonly Rule[], variables: Iterable<Variable>) {
  const client = anyClient(variables)
  const anyValueOf = (pattern: Pattern): string => pattern.map((piece) => expand(piece, client)).join(STAR)
  const implies = (own: Condition, theirs: Condition): boolean =>
    own === theirs ||
    (own.field.name === theirs.field.name &&
      own.patterns.length > 0 &&
      own.patterns.map(anyValueOf).every((text) => theirs.patterns.some((each) => matchesPattern(each, text, client))))

  // In this index a deny's condition holds when it follows from one of the allow in question.
  let inQuestion: Rule | undefined
  const asImplied = (theirs: Condition): Condition => ({
    ...theirs,
    patterns: [],
    holds: () => inQuestion?.conditions.some((own) => implies(own, theirs)) === true,
  })
  const denies = rules.filter(({ bits }) => hasAll(bits, REFUSES))
  const index = new RuleIndex(denies.map((rule) => ({ ...rule, conditions: rule.conditions.map(asImplied) })))

  return (allow: Rule, topic: RuleTopic): Rule | undefined => {
    inQuestion = allow
    const filter = filterFor(topic, client, false)
    let deny: Rule | undefined
    for (const kind of KINDS.filter((each) => hasAll(allow.bits, each))) {
      deny = filter === undefined ? undefined : index.containing(client, kind, filter)
      if (!deny || deny.rank > allow.rank) return undefined
    }
    return deny
  }
}
