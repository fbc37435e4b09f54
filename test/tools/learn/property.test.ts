import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Counts } from '../../../src/tools/learn/counts.ts'
import { learned, range, TENANTS, Traffic } from './support.ts'

const RUNS = { seed: Number(process.env.SEED ?? 5), numRuns: Number(process.env.RUNS ?? 50) }

const NAMES = [
  (number) => `dev-${number}`,
  (number) => `d${number}`,
  (number) => (number * 2654435761).toString(16),
  (number) => `0000000${number % 10}-aaaa-4bbb-8ccc-${String(number).padStart(12, '0')}`,
  (number) => `room${'xyzuvw'[number % 6]}${'klmnop'[Math.floor(number / 6)]}`,
]

const fleets = fc.record({
  size: fc.integer({ min: 2, max: 30 }),
  name: fc.constantFrom(...NAMES),
  login: fc.constantFrom('none', 'shared', 'own', 'same'),
  tenants: fc.constantFrom([undefined], ['acme'], ['acme', 'globex'], ['t1', 't2', 't3']),
  lead: fc.constantFrom('', 'devices/', 'v1/site/'),
  metrics: fc.uniqueArray(fc.constantFrom('temp', 'humidity', 'co2', 'status'), { minLength: 1 }),
  watch: fc.constantFrom('#', '+/#', '$share/group/#'),
})

test('a fleet may do all that it did, and no device what another did', async () => {
  const holds = fc.asyncProperty(fleets, async ({ size, name, login, tenants, lead, metrics, watch }) => {
    const identity = (id, tenant) => {
      const username = { none: tenant && 'any', shared: 'fleet', own: `key.${id}`, same: id }[login]
      return { id, tenant, username: tenant ? `${username}@${tenant}` : username }
    }
    const traffic = new Traffic()
    for (const tenant of tenants) {
      const backend = traffic.connect(identity('backend', tenant)).subscribe(watch)
      for (const id of range(size, name)) {
        const device = traffic.connect(identity(id, tenant), { will: `${lead}${id}/status` })
        device.subscribe([`${lead}${id}/commands/#`, 'broadcast']).receive(`${lead}${id}/commands/reboot`)
        backend.publish(`${lead}${id}/commands/reboot`)
        for (const metric of metrics) {
          device.publish(`${lead}${id}/${metric}`)
          backend.receive(`${lead}${id}/${metric}`)
        }
      }
    }
    const { trial, allows, rules, section } = await learned(traffic, tenants[0] ? TENANTS : '')
    expect(trial.groups).toEqual([])
    expect(rules.length, section).toBeLessThanOrEqual(5)
    const [own, other] = [`${lead}${name(1)}`, `${lead}${name(2)}`]
    for (const [action, topic] of [
      ['publish', `${other}/${metrics[0]}`],
      ['publish', `${other}/commands/reboot`],
      ['publish', `${own}/commands/reboot`],
      ['publish', `${own}/firmware`],
      ['publish', 'broadcast'],
      ['subscribe', `${other}/commands/#`],
      ['subscribe', watch],
      ['receive', `${other}/commands/reboot`],
    ]) {
      expect(await allows(identity(name(1), tenants[0]), action, topic), `${action} ${topic}\n${section}`).toBe(false)
    }
  })
  await fc.assert(holds, RUNS)
})

// Few texts, so that names and levels meet by chance.
const TEXTS = [
  'a',
  'status',
  'acme',
  'dev-1',
  'dev-2',
  'dev-3',
  'x_dev-1',
  '1001',
  '1002',
  '1003',
  '$x',
  '$',
  '{',
  '"',
  '',
  'é😀',
  'mqttjs_1',
  'auto-0123abcd',
]
const text = fc.constantFrom(...TEXTS)
const levels = (level) => fc.array(level, { minLength: 1, maxLength: 3 }).map((all) => all.join('/') || '/')
const filter = fc
  .tuple(fc.constantFrom('', '$share/g/'), levels(fc.oneof(text, text, fc.constant('+'))), fc.constantFrom('', '/#'))
  .map((parts) => parts.join(''))
const clients = fc.record({
  id: fc.oneof(text, fc.constantFrom('+', 'a/b', '#')),
  username: fc.option(text, { nil: undefined }),
  tenant: fc.constantFrom(undefined, 'acme', 'a', 'dev-1'),
  requests: fc.array(
    fc.oneof(fc.tuple(fc.constantFrom('publish', 'receive'), levels(text)), fc.tuple(fc.constant('subscribe'), filter)),
  ),
})

test('whatever was recorded, the section loads and refuses only what it says it left out', async () => {
  const holds = fc.asyncProperty(
    fc.array(clients, { maxLength: 40, size: 'max' }),
    fc.boolean(),
    async (all, cramped) => {
      const traffic = new Traffic()
      for (const { requests, ...who } of all) {
        const client = traffic.connect(who)
        for (const [action, topic] of requests) client[action](topic)
      }
      // With a hook, the tenants are the recorded ones.
      const counts = new Counts(cramped ? 200_000 : undefined)
      const { trial, section } = await learned(traffic, 'hooks: [./sets-tenants.ts]', counts)
      expect(trial.refused, section).toBeLessThanOrEqual(cramped ? counts.tooVaried.count : 0)
    },
  )
  await fc.assert(holds, RUNS)
})
