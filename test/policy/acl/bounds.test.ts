import { expect, test } from 'vitest'
import { FileReader } from '../../../src/config/files.ts'
import { loadConfig } from '../../../src/config/load.ts'
import { loadAgain } from '../../../src/config/load-again.ts'
import { acl } from '../../../src/policy/acl/index.ts'
import { tenancy } from '../../../src/policy/tenants.ts'
import { accessList, configFile, someone } from './support.ts'

const times = (count, make) => Array.from({ length: count }, (_, n) => make(n))

test('a decision that would take too much work is a refusal, and the next one is not affected', () => {
  const rules = times(500, (n) => ({ deny: 'all', topics: '#', when: { clientId: `*a${n}*b*` } }))
  const list = accessList({ rules: [...rules, { allow: 'all', topics: '#' }] })
  expect(list.decide(someone({ id: 'a'.repeat(65_000) }), 'publish', 't')).toMatchObject({
    allowed: false,
    detail: expect.stringContaining('too much work'),
  })
  expect(list.decide(someone({ id: 'a'.repeat(200) }), 'publish', 't').allowed).toBe(true)
})

test('grants that are too many, or that a long id makes too large, refuse everything', () => {
  const decide = (id, count) => {
    const grants = [{ permission: 'allow', action: 'all', topics: ['t', ...times(count, (n) => `\${clientId}/${n}`)] }]
    return accessList({}).decide(someone({ id, grants }), 'publish', 't')
  }
  expect(decide('c', 4999).allowed).toBe(true)
  expect(decide('c', 5000).detail).toContain('more than 5000 topics')
  expect(decide('c'.repeat(60_000), 20).detail).toContain('larger than 1 MiB')
})

test.each([3, 100])('a user’s %i lines are asked in Mosquitto’s order', (count) => {
  const filler = times(count, (n) => `topic other/${n}\n`).join('')
  const list = accessList({}, `user u\ntopic a/#\npattern deny a/#\nuser v\ntopic b\nuser u\ntopic deny a/x\n${filler}`)
  const ruleFor = (username, action, topic) => list.decide(someone({ username }), action, topic).rule
  expect(ruleFor('u', 'publish', 'a/y')).toBe('mosquitto.acl:2')
  expect(ruleFor('u', 'publish', 'a/x')).toBe('mosquitto.acl:7')
  expect(ruleFor('u', 'subscribe', '$share/g/a/+')).toBe('mosquitto.acl:7')
  expect(ruleFor('v', 'publish', 'a/y')).toBe('mosquitto.acl:3')
  expect(list.rules).toHaveLength(count + 4)
})

test.each(['^(([a-z]+)+)@x$', '^(([a-z]{1,64})+)@x$'])('tenants.match %s cannot backtrack for ever', (match) => {
  const place = tenancy(loadConfig({ values: { tenants: { match } } }))
  expect(place(someone({ username: 'a'.repeat(200) })).kind).toBe('refused')
  expect(place(someone({ username: 'acme@x' })).tenant).toBe('acme')
})

test('a reload keeps the compiled rules until the config or the ACL file changes', async () => {
  const source = { file: configFile({ acl: { file: 'acl' } }, { acl: 'topic a' }), env: {} }
  const prepare = acl({ clients: () => [], userAuthenticates: false })
  const first = prepare(loadConfig(source))
  first.commit()
  const loaded = await loadAgain(source, new FileReader(), new AbortController().signal)
  expect((await prepare(loaded)).hook).toBe(first.hook)
  const { hook } = await prepare({ ...loaded, readText: () => 'topic b' })
  const refusal = (topic) => hook.authPublish(someone({ state: {} }), { topic, qos: 0, retain: false })
  expect([refusal('a')?.reason, refusal('b')]).toEqual(['not authorized to publish', undefined])
})
