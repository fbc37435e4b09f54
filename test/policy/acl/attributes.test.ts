import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { loadConfig } from '../../../src/config/load.ts'
import { attributesOfPolicy } from '../../../src/observe/tap/attributes.ts'
import { AccessList } from '../../../src/policy/acl/access-list.ts'
import { DecisionCache } from '../../../src/policy/acl/decision-cache.ts'
import { publishKind } from '../../../src/policy/acl/kinds.ts'
import { tenancy } from '../../../src/policy/tenants.ts'
import { SEEDED } from './model.ts'
import { accessList, load, someone } from './support.ts'

const ALL = { allow: 'all', topics: '#' }
const may = (list, attributes, topic = 't', action = 'publish') =>
  list.decide(someone({ attributes }), action, topic).allowed

describe.each([
  ['alone', 0],
  ['among enough rules to be indexed', 20],
])('a deny %s', (_, others) => {
  const denying = (name, value) => {
    const values = [value, ...Array.from({ length: others }, (_, index) => `other${index}`)]
    const denies = values.map((each) => ({ deny: 'all', topics: '#', when: { attributes: { [name]: each } } }))
    return accessList({ rules: [...denies, ALL] })
  }

  test.each(['scope', 'scp'])('fits %s by a word, and as a whole', (name) => {
    for (const value of ['readonly', 'openid readonly', ' readonly  x', ['a', 'b readonly']]) {
      expect(may(denying(name, 'readonly'), { [name]: value })).toBe(false)
    }
    expect(may(denying(name, 'read*'), { [name]: 'openid readonly' })).toBe(false)
    expect(may(denying(name, 'a b'), { [name]: 'a b' })).toBe(false)
    expect(may(denying(name, 'readonly'), { [name]: 'openid notreadonly' })).toBe(true)
  })

  test('does not split other attributes', () => {
    expect(may(denying('name', 'Ann'), { name: 'Mary Ann' })).toBe(true)
  })

  test.each([
    ['kubernetes.io.namespace', { 'kubernetes.io': { namespace: 'x' } }],
    ['kubernetes.io.namespace', { kubernetes: { io: {} }, 'kubernetes.io': { namespace: 'x' } }],
    ['https://example.com/app.org.id', { 'https://example.com/app': { org: { id: 'x' } } }],
    ['a.b.c.d.e', { a: { 'b.c': { 'd.e': ['y', 'x'] } } }],
    ['groups[*]', { groups: ['y', 'x'] }],
    ['groups[*].id', { groups: [{}, { id: 'x' }] }],
  ])('finds %s in %j', (name, attributes) => {
    expect(may(denying(name, 'x'), attributes)).toBe(false)
    expect(may(denying(name, 'z'), attributes)).toBe(true)
  })
})

describe('tenants.from', () => {
  const place = (from, attributes) => tenancy(loadConfig({ values: { tenants: { from } } }))(someone({ attributes }))

  test('follows a path through a key with dots', () => {
    expect(place('${attributes.k8s.io.ns}', { 'k8s.io': { ns: 'acme' } }).tenant).toBe('acme')
  })

  test('says that a claim is a list', () => {
    expect(place('${attributes.org}', { org: ['acme'] }).refusal.detail).toContain('${attributes.org} is a list')
  })

  test('cannot have [*]', () => {
    expect(() => place('${attributes.org[*]}', {})).toThrow('only the topics of acl.rules')
  })
})

describe('[*]', () => {
  const SITES = 'sites/${attributes.sites[*]}/#'
  const allowing = (topics) => accessList({ rules: [{ allow: 'all', topics }] })
  const denying = (topics) => accessList({ rules: [{ deny: 'all', topics }, ALL] })

  test.each([
    [['a', 'b'], 'ab', 'ab'],
    ['a', 'a', 'a'],
    [[], '', ''],
    [undefined, '', 'abc'],
    ...['+', '#', 'b/x', '$b', '', null, {}, ['b']].map((item) => [['a', item], 'a', 'abc']),
  ])('over %j allows "%s", and denies "%s"', (sites, allowed, denied) => {
    const where = (list, answer) => [...'abc'].filter((site) => may(list, { sites }, `sites/${site}/x`) === answer)
    expect(where(allowing(SITES), true).join('')).toBe(allowed)
    expect(where(denying(SITES), false).join('')).toBe(denied)
    expect(may(allowing(SITES), { sites }, 'sites/+/x', 'subscribe')).toBe(false)
    expect(may(denying(SITES), { sites }, '$share/g/sites/+/x', 'subscribe')).toBe(denied === '')
  })

  test('decides as the rule with every combination written out does', () => {
    const list = fc.array(fc.constantFrom('a', 'b', 'ab', 'a-b'), { maxLength: 3 })
    const level = fc.constantFrom('a', 'b', 'xaab', 'xab', 'xaba', 'xa-bb', '+', '#')
    const request = fc.tuple(fc.constantFrom('', '$share/g/'), fc.constantFrom('a', 'ab', '+'), level)
    const topic = '${attributes.p[*]}/x${attributes.p[*]}${attributes.q[*]}'
    fc.assert(
      fc.property(list, list, request, fc.constantFrom(allowing, denying), (p, q, [share, first, second], make) => {
        const written = p.flatMap((one) => p.flatMap((two) => q.map((three) => `${one}/x${two}${three}`)))
        const ask = (topics) => may(make(topics), { p, q }, `${share}${first}/${second}`, 'subscribe')
        expect(ask(topic)).toBe(ask(written.length > 0 ? written : '$none'))
      }),
      { ...SEEDED, numRuns: 300 },
    )
  })

  test('long lists in several levels do not multiply, and too much work refuses', () => {
    const v = Array.from({ length: 2000 }, (_, index) => `n${index}`)
    const each = '${attributes.v[*]}'
    expect(may(allowing(`${each}/${each}/${each}`), { v }, 'n1999/n0/n1000')).toBe(true)
    const attributes = { v: Array.from({ length: 500 }, (_, index) => 'a'.repeat(index + 1)) }
    const { allowed, detail } = denying(each.repeat(3)).decide(someone({ attributes }), 'publish', 'a'.repeat(2000))
    expect([allowed, detail]).toEqual([false, expect.stringContaining('too much work')])
  })

  test('cached decisions end when a hook edits the list in place', () => {
    const list = allowing([SITES, 'lines/${attributes.lines[*].id}'])
    const policy = { list, attributes: [...list.variables.values()] }
    for (const edit of [({ sites }) => sites.pop(), ({ lines }) => Object.assign(lines[0], { id: 2 })]) {
      const client = someone({ attributes: { sites: ['a'], lines: [{ id: 1 }] } })
      const cache = new DecisionCache(policy, client)
      expect(cache.cached(client, publishKind(0, false), 'lines/1')).toBeUndefined()
      expect(cache.isCurrent(policy, client)).toBe(true)
      edit(client.attributes)
      expect(cache.isCurrent(policy, client)).toBe(false)
    }
  })

  test('the tap records the list under its own name', () => {
    const { config } = loadConfig({ values: { acl: { rules: [{ allow: 'all', topics: SITES }] } } })
    expect(attributesOfPolicy(config)).toEqual(['sites'])
  })
})

describe('when.listener', () => {
  const listeners = [{ name: 'inside', url: 'mqtt://127.0.0.1:0' }]
  const listFor = (listener) => new AccessList(load({ listeners, acl: { rules: [{ ...ALL, when: { listener } }] } }))

  test('matches the name, and never a listener without one', () => {
    const ask = (pattern, listenerName) => listFor(pattern).decide(someone({ listenerName }), 'publish', 't').allowed
    expect([ask('inside', 'inside'), ask('in*', 'inside')]).toEqual([true, true])
    expect([ask('inside', 'outside'), ask('*', undefined)]).toEqual([false, false])
  })

  test('a name that no listener has is an error, and so is a URL', () => {
    expect(() => listFor('insde')).toThrow('no listener is named "insde"; the names are inside')
    expect(() => listFor(listeners[0].url)).toThrow('not its URL')
  })

  test('exempts from tenants', () => {
    const place = tenancy(load({ listeners, tenants: { exempt: [{ listener: 'inside' }] } }))
    expect([place(someone({ listenerName: 'inside' })).kind, place(someone()).kind]).toEqual(['exempt', 'refused'])
  })

  test('is the advice for auth under a listener', () => {
    expect(() => load({ listeners: [{ ...listeners[0], auth: { anonymous: true } }] })).toThrow(
      /holds for every listener.*when\.listener/,
    )
  })
})
