import fc from 'fast-check'
import { expect, test } from 'vitest'
import { matcherSchema } from '../../../src/config/schema/matcher.ts'
import { compileMatcher } from '../../../src/policy/matcher.ts'
import { filterOf, nameOf, namesIn, SEEDED, universe } from './model.ts'
import { accessList, someone } from './support.ts'

const LEVELS = ['a', 'b', 'xa', '', '$s']
const names = namesIn(universe([...LEVELS, 'xb', 'ax', 'bx', 'aa', 'ab', 'ba', 'bb', '$other'], 2))

const some = (...values) => fc.constantFrom(...values)
const someOf = (...values) => fc.subarray(values, { minLength: 1, maxLength: 2 })
const rarely = (arbitrary) => fc.oneof({ arbitrary: fc.constant(undefined), weight: 3 }, { arbitrary, weight: 1 })
const plain = (shape) => fc.record(shape).map((record) => JSON.parse(JSON.stringify(record)))

const when = plain({
  username: rarely(someOf('a', 'b', 'a*', '*b', '*', 'a/b', '${clientId}', 'a${tenant}*', '${tenant}*b')),
  clientId: rarely(someOf('a', 'b', '*a', 'x*')),
  attributes: rarely(plain({ role: someOf('a', 'b', 'c*') })),
  address: rarely(someOf('10.0.0.0/8', '10.1.0.0/16', '10.1.1.1', '::1')),
})
const scope = { qos: rarely(someOf(0, 1, 2)), retain: rarely(fc.boolean()) }
const action = some('publish', 'subscribe', 'all')
const permission = some('allow', 'allow', 'deny')
const VARIABLES = ['${clientId}', '${username}', 'x${clientId}', '${clientId}x', '${clientId}${username}']
const topics = (levels) => fc.array(filterOf(levels, 2), { minLength: 1, maxLength: 2 })

const client = fc
  .record({
    id: some('a', 'b', '', '+', '#', 'a/b', '$s'),
    username: some('a', 'b', undefined, 'a/b'),
    attributes: some({}, { role: 'a' }, { role: ['b', 'cc'] }, { role: {} }),
    address: some('10.1.1.1', '10.2.0.1', '::1', ''),
    grants: rarely(
      fc.array(plain({ permission, action, topics: rarely(topics([...LEVELS, ...VARIABLES])), ...scope }), {
        maxLength: 3,
      }),
    ),
  })
  .map(someone)
const request = fc.oneof(
  fc.record({ action: some('publish', 'receive'), topic: nameOf(LEVELS, 3), qos: some(0, 1, 2), retain: fc.boolean() }),
  fc.record({ action: some('subscribe'), topic: filterOf(LEVELS, 2), qos: some(0, 1, 2), shared: fc.boolean() }),
)

function filled(topic, { id, username, attributes }, denies) {
  const values = { clientId: id, username, 'attributes.role': attributes.role }
  const usable = (value) => typeof value === 'string' && /^[^$/+#][^/+#]*$/.test(value)
  const levels = topic.split('/').map((level) => {
    const text = level.replace(/\$\{(.*?)\}/g, (_, name) => (usable(values[name]) ? values[name] : '?'))
    return text.includes('?') ? (denies ? '+' : '?') : text
  })
  return levels.includes('?') ? [] : [levels.join('/')]
}

function answers(rule, client, { action, topic, qos, retain, shared }) {
  const denies = rule.permission === 'deny'
  const narrowed = rule.qos !== undefined || rule.retain !== undefined
  if (rule.action !== 'all' && (rule.action === 'publish') !== (action === 'publish')) return false
  if (action === 'publish' && (rule.retain ?? retain) !== retain) return false
  if (action !== 'receive' && rule.qos && !rule.qos.includes(qos)) return false
  if (denies && (action === 'receive' ? narrowed : action === 'subscribe' && rule.retain !== undefined)) return false
  if (rule.when && !compileMatcher(matcherSchema.parse(rule.when), { inDoubt: denies })(client)) return false
  return (rule.topics ?? [undefined]).some((own) =>
    own === undefined
      ? true
      : filled(own, client, denies).some((filter) => {
          const common = names(filter, denies) & names(topic)
          return denies && shared && !narrowed ? common !== 0n : common === names(topic)
        }),
  )
}

/** Whether it is allowed, by asking every rule in turn. */
function model(rules, client, request) {
  const matching = rules.filter((rule) => answers(rule, client, request))
  if (matching.some(({ permission }) => permission === 'deny')) return false
  const grant = client.grants?.find((each) => answers(each, client, request))
  return grant ? grant.permission === 'allow' : matching.length > 0
}

function agreesWithModel(ruleSets, numRuns) {
  const outcomes = new Set()
  const asked = fc.array(fc.tuple(client, request), { minLength: 30, maxLength: 30 })
  const property = fc.property(ruleSets, asked, (rules, questions) => {
    const list = accessList({
      rules: rules.map(({ permission, action, ...rest }) => ({ [permission]: action, ...rest })),
    })
    for (const [client, request] of questions) {
      const { action, topic, qos, retain, shared } = request
      const { allowed, source } = list.decide(client, action, shared ? `$share/g/${topic}` : topic, qos, retain)
      expect(allowed).toBe(model(rules, client, request))
      outcomes.add(`${source} ${allowed}`)
    }
  })
  fc.assert(property, { ...SEEDED, numRuns })
  expect([...outcomes].sort()).toEqual(['default false', 'grants false', 'grants true', 'rules false', 'rules true'])
}

const ruleSets = (shape, maxLength) =>
  fc.array(plain({ permission, action, ...scope, ...shape }), { maxLength, size: 'max' })
const ruleTopics = topics([...LEVELS, ...VARIABLES, '${attributes.role}'])

test('the index decides as a search of every rule does', () => {
  agreesWithModel(ruleSets({ topics: ruleTopics, when: rarely(when) }, 12), 200)
})

test('and so it does where many rules share a topic, and differ in whom they are for', () => {
  const narrow = when.filter((matcher) => Object.keys(matcher).length > 1)
  agreesWithModel(ruleSets({ topics: someOf('#', 'a/+'), when: narrow }, 60), 100)
})

test('among many denies side by side, which the index merges, it finds the first that matches', () => {
  const usernames = Array.from({ length: 20 }, (_, n) => `u${n}`)
  const firstLevel = some(...LEVELS, ...VARIABLES.filter((each) => !each.includes('username')), 'aa', 'ab', 'ba', 'bb')
  const topics = fc.tuple(firstLevel, some('/a', '/b', '/+', '/#', '/${clientId}')).map((parts) => [parts.join('')])
  const deny = plain({ topics, when: plain({ username: some(...usernames) }) })
  const denies = fc.array(deny, { minLength: 40, maxLength: 40 })
  const property = fc.property(denies, some('a', '+'), some('#', '+/+', '+/a', '+/#', '+'), (rules, id, topic) => {
    const list = accessList({ rules: rules.map((rule) => ({ deny: 'all', ...rule })) })
    for (const client of usernames.map((username) => someone({ id, username }))) {
      const request = { action: 'subscribe', topic, shared: true }
      const first = rules.findIndex((rule) => answers({ permission: 'deny', action: 'all', ...rule }, client, request))
      const { rule } = list.decide(client, 'subscribe', `$share/g/${topic}`)
      expect(rule).toBe(first === -1 ? undefined : `acl.rules[${first}]`)
    }
  })
  fc.assert(property, { ...SEEDED, numRuns: 40 })
})

test('a decision reads a client as often among 10,000 rules as among 20', () => {
  const whens = [
    (n) => ({ username: `user-${n}` }),
    (n) => ({ tenant: 'acme', username: `*-${n}` }),
    (n) => ({ address: `10.${n >> 8}.${n & 255}.0/24` }),
    (n) => ({ attributes: { site: `s${n % 100}`, line: `l${Math.floor(n / 100)}` } }),
  ]
  const rules = Array.from({ length: 10_000 }, (_, n) => ({ allow: 'all', topics: 'a/+', when: whens[n % 4](n) }))
  const file = rules.map((_, n) => `user user-${n}\ntopic deny secret-${n}/x\ntopic a/+`).join('\n')
  const readsAmong = (list) => {
    let reads = 0
    const stranger = someone({ username: 'nobody', tenant: 'acme', attributes: { site: 's3', line: 'none' } })
    const watched = new Proxy(stranger, { get: (target, key) => ++reads && target[key] })
    expect(list.decide(watched, 'publish', 'a/b').allowed).toBe(false)
    expect(list.decide(watched, 'subscribe', '$share/g/+/+').allowed).toBe(false)
    return reads
  }
  expect(readsAmong(accessList({ rules: rules.slice(0, 20) }, 'user u\ntopic a/+'))).toBeLessThan(50)
  expect(readsAmong(accessList({ rules }, file))).toBeLessThan(50)
})
