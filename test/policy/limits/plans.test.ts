import { join } from 'node:path'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { stringify } from 'yaml'
import { loadConfig } from '../../../src/config/load.ts'
import { plansOf } from '../../../src/policy/limits/plans.ts'
import { SharedLimits } from '../../../src/policy/limits/shared.ts'
import { planWarnings } from '../../../src/tools/check/plan-warnings.ts'
import { folderWith } from '../../support/programs.ts'
import { isAlive, proxyWith, QUOTA_EXCEEDED, test as withBroker } from '../auth/rig.ts'
import { limitsWith, stream } from './hook-alone.ts'

afterEach(() => vi.useRealTimers())

const compile = (limits) => plansOf(loadConfig({ values: { limits } }))
const client = (fields) => ({ id: 'c', attributes: {}, address: '192.0.2.1', ...fields })
const rate = (messagesPerSecond) => ({ messagesPerSecond })

test('the first plan that fits replaces the limits key by key', () => {
  const plans = compile({
    client: { messagesPerSecond: 1, bytesPerSecond: 100 },
    tenant: { connections: 2, messagesPerSecond: 3 },
    plans: [
      { name: 'camera', when: { clientId: 'cam-*' }, client: { bytesPerSecond: 900 } },
      { name: 'gold', when: { tenant: 'acme' }, client: rate(50), tenant: { connections: 20 } },
      { name: 'late', when: { tenant: 'a*' }, tenant: rate(7) },
    ],
  })
  const tenant = { connections: 20, messagesPerSecond: 3 }
  const gold = { name: 'gold', client: { messagesPerSecond: 50, bytesPerSecond: 100 }, tenant }
  expect([plans.ofClient(client({ tenant: 'acme' })), plans.ofTenant('acme')]).toEqual([gold, gold])
  // A plan for some devices does not take them out of their tenant's plan.
  expect(plans.ofClient(client({ tenant: 'acme', id: 'cam-1' }))).toEqual({
    name: 'camera',
    client: { messagesPerSecond: 1, bytesPerSecond: 900 },
    tenant,
  })
  expect([plans.ofTenant('other').name, plans.ofClient(client({})).name]).toEqual([undefined, undefined])
})

test('a tenant whose plan comes in a claim has that of its last client', () => {
  const shared = new SharedLimits()
  shared.plans = compile({ plans: [{ name: 'gold', when: { attributes: { plan: 'gold' } }, tenant: rate(9) }] })
  const names = ['gold', 'free'].map((plan) => {
    shared.notePlan('a', shared.plans.ofClient(client({ tenant: 'a', attributes: { plan } })))
    return shared.planOf('a').name
  })
  expect(names).toEqual(['gold', undefined])
})

test('two plans cannot have one name', () => {
  expect(() => compile({ plans: [{ name: 'a' }, { name: 'a' }] })).toThrow('an earlier plan is named "a" too')
})

describe('rates', () => {
  test('clients whose plan has tenant rates of its own share those, apart from the rest of their tenant', async () => {
    vi.useFakeTimers()
    const rig = limitsWith({ tenant: rate(1), plans: [{ name: 'bulk', when: { username: 'bulk' }, tenant: rate(2) }] })
    const times = ['x', 'y', 'bulk', 'bulk'].map((username) => stream(rig, rig.client({ tenant: 'a', username }), 2))
    await vi.advanceTimersByTimeAsync(10_000)
    expect(times).toEqual([
      [0, 1000],
      [2000, 3000],
      [0, 0],
      [500, 1000],
    ])
  })

  test.for(['client', 'tenant'])('a reload moves a waiting message to its new plan’s %s rate', async (key) => {
    vi.useFakeTimers()
    const gold = (tenant) => ({ [key]: rate(0.001), plans: [{ name: 'gold', when: { tenant }, [key]: rate(1) }] })
    const rig = limitsWith(gold('nobody'))
    const times = ['a', 'b'].map((tenant) => stream(rig, rig.client({ tenant }), 3))
    rig.reload(gold('a'))
    await vi.advanceTimersByTimeAsync(5000)
    expect(times).toEqual([[0, 1000, 2000], [0]])
  })

  test.for([
    ['another plan’s change leaves it', { slow: 10, other: 7 }, 'slow', true],
    ['a change of its own plan cancels it', { slow: 11, other: 5 }, 'slow', false],
    ['a successor with other rates pays it', { slow: 10, other: 5 }, 'other', true],
    ['a successor without rates does not pay it', { slow: 10, other: 5 }, 'free', false],
  ])('the debt from a takeover: %s', async ([, rates, username, owes]) => {
    vi.useFakeTimers()
    const settings = (all) => ({
      plans: Object.entries(all).map(([name, value]) => ({ name, when: { username: name }, client: rate(value) })),
    })
    const rig = limitsWith(settings({ slow: 10, other: 5 }))
    const [old, next] = [rig.client({ username: 'slow' }), rig.client({ username })]
    stream(rig, old, 70)
    rig.hook.onTakeover(old, next)
    await vi.advanceTimersByTimeAsync(1000)
    rig.end(old)
    rig.reload(settings(rates))
    rig.hook.onConnect(next)
    const later = stream(rig, next, 1)
    await vi.advanceTimersByTimeAsync(10_000)
    expect(Math.round(later[0] / 1000)).toBe(owes ? 5 : 0)
  })
})

withBroker('a reload changes a tenant’s plan, and disconnects nobody', async () => {
  const limits = (tenant) => ({
    tenant: { connections: 1 },
    plans: [{ name: 'gold', when: { tenant }, tenant: { connections: 2 } }],
  })
  const rig = await proxyWith({ tenants: {}, limits: limits('a') })
  const devices = [await rig.connect({ username: 'a' }), await rig.connect({ username: 'a' })]
  const codes = async () => [await rig.codeFor({ username: 'a' }), await rig.codeFor({ username: 'b' })]
  expect([await codes(), await codes()]).toEqual([
    [QUOTA_EXCEEDED, 0],
    [QUOTA_EXCEEDED, QUOTA_EXCEEDED],
  ])
  await rig.reload({ limits: limits('b') })
  expect(await codes()).toEqual([QUOTA_EXCEEDED, 0])
  expect(await Promise.all(devices.map(isAlive))).toEqual([true, true])
})

test.for([
  [[{}, { tenant: 'a' }], 'an earlier plan: "p0"'],
  [[{ tenant: 'a*' }, { tenant: ['ab', 'ac*'], username: 'u' }], 'an earlier plan: "p0"'],
  [[{ tenant: 'a' }, { tenant: 'b' }, { tenant: ['a', 'b'] }], 'an earlier plan: "p0", "p1"'],
  [[{ address: '10.0.0.0/8' }, { address: '10.1.0.0/16' }], 'an earlier plan: "p0"'],
  [[{ tenant: 'acme.com' }], 'a tenant’s name is'],
  [[{ attributes: { plan: 'gold' } }], 'no client has attributes'],
  [[{ tenant: 'a' }], 'there is no tenants section', {}],
  [[{ tenant: 'a', username: 'u' }, { tenant: ['a', 'b'] }, { tenant: 'a*' }, {}], undefined],
  [[{ address: '10.1.0.0/16' }, { address: '10.0.0.0/8' }], undefined],
])('check on plans for %j says: %s', ([whens, text, rest = { tenants: {} }]) => {
  const plans = whens.map((when, index) => ({ name: `p${index}`, when }))
  const file = join(folderWith({ 'mproxy.yaml': stringify({ ...rest, limits: { plans } }) }), 'mproxy.yaml')
  const warnings = planWarnings({ loaded: loadConfig({ file, env: {} }), userAuthenticates: false })
  expect(warnings.map(({ message }) => message)).toEqual(text ? [expect.stringContaining(text)] : [])
})
