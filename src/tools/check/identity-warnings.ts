import type { KeyPath } from '../../config/loaded.ts'
import type { Config } from '../../config/schema/index.ts'
import type { MatcherConfig } from '../../config/schema/matcher.ts'
import { type Rule, ruleVariables } from '../../policy/acl/rule.ts'
import { reliesOnUsernames } from '../../policy/auth/unverified.ts'
import { type Pattern, parsePattern } from '../../policy/matcher.ts'
import { variablesOf } from '../../policy/template.ts'
import type { Review, Warning } from './warning.ts'

const uses = (rule: Rule, variable: string): boolean => ruleVariables(rule).some(({ name }) => name === variable)

/** An id that has to hold the client's username or an attribute is one that it cannot pick freely. */
const tiesId = (pattern: Pattern): boolean => variablesOf(pattern.flat()).some(({ name }) => name !== 'clientId')

function idsAreBound({ loaded, userAuthenticates }: Review): boolean {
  const { clientId, http, sql } = loaded.config.auth ?? {}
  if (userAuthenticates || /\$\{client[iI]d\}/.test(JSON.stringify([http, sql?.user]))) return true
  return clientId?.every((text) => tiesId(parsePattern(text, undefined))) === true
}

const exemptions = ({ tenants }: Config): MatcherConfig[] =>
  (tenants?.exempt ?? []).map((entry) => (typeof entry === 'string' ? { username: [entry] } : entry))

function* unboundIds(review: Review): Generator<Warning> {
  if (idsAreBound(review)) return
  const { loaded, list } = review
  const code = 'unbound-client-id'
  const remedy = 'but any client may take any id; tie ids to usernames with auth.clientId: "${username}"'
  const tiesIdItself = ({ conditions }: Rule) =>
    conditions.some(({ field, patterns }) => field.name === 'clientId' && patterns.every(tiesId))
  const [first, ...others] = list.rules.filter((rule) => uses(rule, 'clientId') && !tiesIdItself(rule))
  if (first) {
    const { rule, place } = first.decision
    const subject = others.length > 0 ? `${rule} and ${others.length} more rely` : `${rule} relies`
    yield { code, place, message: `${subject} on \${clientId}, ${remedy}` }
  }
  if (/\$\{client[iI]d\}/.test(loaded.config.tenants?.from ?? '')) {
    yield { code, place: loaded.locate(['tenants', 'from']), message: `the tenant comes from \${clientId}, ${remedy}` }
  }
  for (const [index, matcher] of exemptions(loaded.config).entries()) {
    if (Object.keys(matcher).some((key) => key !== 'clientId')) continue
    yield { code, place: loaded.locate(['tenants', 'exempt', index]), message: `this exempts by id alone, ${remedy}` }
  }
}

function* patternsOf({ username, clientId, tenant, attributes = {} }: MatcherConfig, key: KeyPath) {
  const lists: [KeyPath, unknown[] | undefined][] = [
    [['username'], username],
    [['clientId'], clientId],
    [['tenant'], tenant],
    ...Object.entries(attributes).map(([name, values]): [KeyPath, unknown[]] => [['attributes', name], values]),
  ]
  for (const [path, values = []] of lists) {
    for (const [index, value] of values.entries()) yield { text: String(value), key: [...key, ...path, index] }
  }
}

function* starsAtVariables({ loaded: { config, locate } }: Review): Generator<Warning> {
  const patterns = [
    ...patternsOf({ clientId: config.auth?.clientId }, ['auth']),
    ...exemptions(config).flatMap((matcher, index) => [...patternsOf(matcher, ['tenants', 'exempt', index])]),
    ...(config.acl?.rules ?? []).flatMap(({ when = {} }, index) => [
      ...patternsOf(when, ['acl', 'rules', index, 'when']),
    ]),
  ]
  for (const { text, key } of patterns) {
    const after = /(\$\{[^}]*\})\*/.exec(text)?.[1]
    const before = /\*(\$\{[^}]*\})/.exec(text)?.[1]
    if (!after && !before) continue
    const [side, other, mended] = after ? ['after', 'anna', `${after}:*`] : ['before', 'joann', `*:${before}`]
    const message = `"${text}" has a * right ${side} a variable, so what is meant for "ann" fits "${other}" too; put a separator between, as in "${mended}"`
    yield { code: 'star-after-variable', place: locate(key), message }
  }
}

function* unverifiedUsernames({ loaded, list, userAuthenticates }: Review): Generator<Warning> {
  const { auth, listeners, broker } = loaded.config
  if (auth || userAuthenticates || !reliesOnUsernames(loaded)) return
  const embedded = listeners.some((listener) => (listener.broker ?? broker).url === 'embedded')
  const doubt = embedded
    ? 'nobody verifies them, as the embedded broker admits anyone; add auth'
    : 'mproxy does not verify them; unless the broker checks every password, anyone can be anyone. Add auth'
  const place = list.rules.find((rule) => uses(rule, 'username'))?.decision.place ?? loaded.locate(['tenants'])
  yield { code: 'unverified-username', place, message: `the policy relies on usernames, and ${doubt}` }
}

function* claimableExemptions({ loaded: { config, locate } }: Review): Generator<Warning> {
  const issuers = [config.auth?.jwt && 'tokens', config.auth?.certificate && 'certificates'].filter(Boolean)
  if (issuers.length === 0) return
  for (const [index, { username, attributes = {}, address }] of exemptions(config).entries()) {
    if (!username || address || Object.keys(attributes).length > 0) continue
    const names = username.map((name) => JSON.stringify(name)).join(' or ')
    const message = `whoever issues a tenant’s ${issuers.join(' or ')} could hand out the exempt username ${names}, which sees every tenant; also require an address, or an attribute that tenants cannot set`
    yield { code: 'claimable-exemption', place: locate(['tenants', 'exempt', index]), message }
  }
}

/** Places where the policy trusts a part of an identity that a client, or its issuer, may choose. */
export function* identityWarnings(review: Review): Generator<Warning> {
  yield* unverifiedUsernames(review)
  yield* unboundIds(review)
  yield* starsAtVariables(review)
  yield* claimableExemptions(review)
}
