import { expect, onTestFinished, test, vi } from 'vitest'
import { loadConfig } from '../../../src/config/load.ts'
import { AccessList } from '../../../src/policy/acl/access-list.ts'
import { acl } from '../../../src/policy/acl/index.ts'
import { someone } from './support.ts'

const prepare = (values, userAuthenticates = false) =>
  acl({ clients: () => [], userAuthenticates })(loadConfig({ values }))
const hookOf = (...rules) => prepare({ acl: { rules } }).hook
const connected = (identity?) => someone({ state: {}, ...identity })
const passes = (hook, client, topic, more?) => !hook.authPublish(client, { topic, qos: 0, retain: false, ...more })

function countDecisions() {
  const spy = vi.spyOn(AccessList.prototype, 'judge')
  onTestFinished(() => spy.mockRestore())
  return (work) => {
    spy.mockClear()
    work()
    return spy.mock.calls.length
  }
}

test('the hook is there whenever there are rules or can be grants', () => {
  const hooks = [prepare({}), prepare({ acl: {} }), prepare({ auth: { anonymous: true } }), prepare({}, true)]
  expect(hooks.map(({ hook }) => hook !== undefined)).toEqual([false, true, true, true])
})

test('without an acl section it keeps nothing for a client that has no grants', () => {
  const client = connected()
  expect(passes(prepare({}, true).hook, client, 'a')).toBe(true)
  expect(client.state).toEqual({})
})

test('a repeated request is decided once, and one of another kind anew', () => {
  const [hook, client, decisions] = [
    hookOf({ allow: 'publish', topics: '#', retain: false, qos: 0 }),
    connected(),
    countDecisions(),
  ]
  const round = () =>
    expect([
      passes(hook, client, 'a'),
      passes(hook, client, 'a', { retain: true }),
      passes(hook, client, 'a', { qos: 1 }),
      !hook.authDeliver(client, { topic: 'a' }),
      passes(hook, client, 'b'),
    ]).toEqual([true, false, false, false, true])
  expect([decisions(round), decisions(round)]).toEqual([5, 0])
})

test.each([
  ['entries', 1, 64],
  ['bytes', 1000, 4],
])('the cache is bounded in %s', (_, length, kept) => {
  const [hook, client, decisions] = [hookOf({ allow: 'all', topics: '#' }), connected(), countDecisions()]
  const round = () => {
    for (let n = 0; n < 100; n++) passes(hook, client, `${'x'.repeat(length)}/${n}`)
  }
  expect([decisions(round), decisions(round)]).toEqual([100, 100 - kept])
})

test('a full cache makes room for what is in use later', () => {
  const [hook, client, decisions] = [hookOf({ allow: 'all', topics: '#' }), connected(), countDecisions()]
  for (let n = 0; n < 64; n++) passes(hook, client, `old/${n}`)
  for (let n = 0; n < 3000; n++) passes(hook, client, 'new')
  expect(decisions(() => passes(hook, client, 'new'))).toBe(0)
})

test.each([
  ['the id', (client) => Object.assign(client, { id: 'other' })],
  ['the username', (client) => Object.assign(client, { username: 'other' })],
  ['the tenant', (client) => Object.assign(client, { tenant: 'other' })],
  ['the attributes', (client) => Object.assign(client, { attributes: {} })],
  ['an attribute in place', ({ attributes }) => Object.assign(attributes.org, { site: 'other' })],
  ['a list in place', ({ attributes }) => attributes.roles.fill('other')],
  ['the grants', (client) => Object.assign(client, { grants: [{ permission: 'deny', action: 'all' }] })],
  ['the list of grants in place', ({ grants }) => grants.push({ permission: 'deny', action: 'all' })],
  ['a grant’s action in place', ({ grants }) => Object.assign(grants[1], { action: 'all' })],
  ['a grant’s topics in place', ({ grants }) => grants[0].topics.push('#')],
])('a change of %s takes effect at once', (_, change) => {
  const when = { username: 'ann', tenant: 'acme', attributes: { roles: 'writer' } }
  const hook = hookOf({ allow: 'all', topics: '${attributes.org.site}/${clientId}', when })
  const client = connected({
    username: 'ann',
    tenant: 'acme',
    attributes: { org: { site: 's' }, roles: ['writer'] },
    grants: [
      { permission: 'deny', action: 'all', topics: ['x'] },
      { permission: 'deny', action: 'subscribe' },
    ],
  })
  expect(passes(hook, client, 's/c')).toBe(true)
  change(client)
  expect(passes(hook, client, 's/c')).toBe(false)
})

test('what was decided under other rules is forgotten', () => {
  const client = connected()
  expect([passes(hookOf({ allow: 'all', topics: 'a' }), client, 'a'), passes(hookOf(), client, 'a')]).toEqual([
    true,
    false,
  ])
})
