import { mayBringAttributes, mayBringGrants } from '../../config/schema/auth.ts'
import type { Config } from '../../config/schema/index.ts'
import { EVERY_KIND, hasAll, PUBLISH, REFUSES } from '../../policy/acl/kinds.ts'
import { ANONYMOUS } from '../../policy/acl/mosquitto-file.ts'
import { type Rule, type RuleTopic, topicVariables } from '../../policy/acl/rule.ts'
import { ruleAt } from '../../policy/explain/format.ts'
import { exactText } from '../../policy/matcher.ts'
import { ATTRIBUTE_PREFIX } from '../../policy/template.ts'
import { tenancy } from '../../policy/tenants.ts'
import { splitShared } from '../../topics/shared.ts'
import { coveringDenies } from './covering-deny.ts'
import type { Review, Warning } from './warning.ts'

/** Why no client can have this part of an identity; undefined when one can. */
function neverSet(name: string, { loaded, userAuthenticates }: Review): string | undefined {
  const { auth, tenants } = loaded.config
  if (userAuthenticates) return undefined
  if (name === 'tenant' && !tenants) return 'there is no tenants section, so no client has a tenant'
  if (!name.startsWith(ATTRIBUTE_PREFIX) || mayBringAttributes(auth)) return undefined
  return 'no client has attributes, which come from auth.jwt, auth.sql, auth.http, auth.certificate or a hook'
}

function whyForNobody({ bits, conditions }: Rule, review: Review, isTenant: (name: string) => boolean) {
  const { auth } = review.loaded.config
  if (!(bits & EVERY_KIND)) return 'retain narrows it to publishes, and it denies only subscriptions'
  if (conditions.includes(ANONYMOUS) && auth && !auth.anonymous && !auth.sql && !auth.http) {
    return 'a topic line above the first user line is for clients with no username, and auth admits none'
  }
  for (const { field, patterns } of conditions) {
    const unset = neverSet(field.name, review)
    if (unset) return unset
    const names = field.name === 'tenant' ? patterns.map(exactText) : [undefined]
    if (names.every((name) => name !== undefined && !isTenant(name))) return 'when.tenant names no valid tenant'
  }
  return undefined
}

function whyNoTopic(topic: RuleTopic, { bits, decision }: Rule, review: Review): string | undefined {
  const { share, filter } = splitShared(topic.text)
  if (share !== undefined) return `a shared subscription is judged by the filter inside it; write "${filter}"`
  if (hasAll(bits, REFUSES)) return undefined
  const onlyWrites = decision.source === 'file' && (bits & EVERY_KIND) === PUBLISH
  if (onlyWrites && /^\$SYS(?!\/(broker|\+|#))/.test(topic.text))
    return 'with a Mosquitto file, nobody publishes to $SYS'
  return topicVariables(topic)
    .map(({ name }) => neverSet(name, review))
    .find(Boolean)
}

/** Text that means something elsewhere, and only itself here. */
function literalSlip(topic: RuleTopic, { decision }: Rule, { tenants }: Config): string | undefined {
  const literals = topic.levels.flat().filter((part) => typeof part === 'string')
  const has = (pattern: RegExp) => literals.some((text) => pattern.test(text))
  if (has(/\*/)) return '* is no wildcard in a topic; + stands for one level, and # for the rest'
  if (decision.source === 'file') {
    if (has(/%[cu]/)) return '%c and %u are filled in only on a pattern line'
    if (has(/\$\{/)) return 'a Mosquitto file has no ${…}; use %c or %u on a pattern line'
    if (/^(read|write|readwrite|deny)$/.test(topic.text)) return 'with no filter after it, this word is the filter'
  } else if (has(/%[cu]|^\$(client[iI]d|username|tenant)$|^\{(client[iI]d|username|tenant)\}$/)) {
    return 'the variables here are written ${clientId}, ${username} and ${tenant}'
  }
  const prefixed = tenants?.prefix && topic.text.startsWith(tenants.prefix)
  return prefixed ? 'rules speak the topics that the device sees, without the tenant prefix' : undefined
}

function* duplicateIds({ loaded }: Review): Generator<Warning> {
  const seen = new Set<string>()
  for (const [index, { id }] of (loaded.config.acl?.rules ?? []).entries()) {
    if (id === undefined) continue
    const message = `an earlier rule is named ${id} too, so the log cannot tell them apart`
    if (seen.has(id)) yield { code: 'duplicate-id', place: loaded.locate(['acl', 'rules', index, 'id']), message }
    seen.add(id)
  }
}

function* sectionWarnings({ loaded, list, userAuthenticates }: Review): Generator<Warning> {
  const { acl, auth } = loaded.config
  if (acl?.mode === 'shadow') {
    const message = 'acl.mode is shadow: the rules refuse nothing, and only report'
    yield { code: 'shadow-mode', place: loaded.locate(['acl', 'mode']), message }
  }
  const hasGrants = mayBringGrants(auth) || userAuthenticates
  if (acl && !acl.http && !hasGrants && !list.rules.some(({ decision }) => decision.allowed)) {
    const message = 'no rule allows anything, so no message passes'
    yield { code: 'nothing-allowed', place: loaded.locate(['acl']), message }
  }
}

/** Rules that can never match, or that match something else than they seem to. */
export function* ruleWarnings(review: Review): Generator<Warning> {
  const { loaded, list } = review
  const coveringDeny = coveringDenies(list.rules, list.variables.values())
  const placeOf = tenancy(loaded)
  const isTenant = (tenant: string) =>
    placeOf?.({ id: '', username: undefined, tenant, attributes: {}, address: '' }).kind !== 'refused'

  yield* sectionWarnings(review)
  yield* duplicateIds(review)
  for (const rule of list.rules) {
    const { place, source, allowed } = rule.decision
    const name = source === 'file' ? 'this line' : rule.decision.rule
    if (rule.underUser !== undefined) {
      const remedy = 'write "topic" for that user alone, or move the line above the first user line'
      const message = `a pattern line holds for every client, not only for the user ${JSON.stringify(rule.underUser)} above it; ${remedy}`
      yield { code: 'pattern-under-user', place, message }
    }
    const forNobody = whyForNobody(rule, review, isTenant)
    if (forNobody) yield { code: 'dead-rule', place, message: `${name} can never match: ${forNobody}` }
    for (const topic of forNobody ? [] : rule.topics) {
      const subject = `${JSON.stringify(topic.text)} in ${name}`
      const deny = allowed ? coveringDeny(rule, topic)?.decision : undefined
      const dead = whyNoTopic(topic, rule, review) ?? (deny && `${ruleAt(deny.rule, deny.place)} denies all of it`)
      const slip = literalSlip(topic, rule, loaded.config)
      if (dead) yield { code: 'dead-rule', place, message: `${subject} can never match: ${dead}` }
      else if (slip) yield { code: 'literal-text', place, message: `${subject} is taken literally: ${slip}` }
    }
  }
}
