import { dirname } from 'node:path'
import { expect, test } from 'vitest'
import { Explainer } from '../../../src/policy/explain/index.ts'
import { runAclTests } from '../../../src/tools/check/acl-tests.ts'
import { runCommand } from '../../support/programs.ts'
import { configFile, load } from '../acl/support.ts'
import { httpService } from '../auth/rig.ts'

const listeners = [
  { name: 'outside', url: 'mqtt://127.0.0.1:1883' },
  { name: 'inside', url: 'mqtt://127.0.0.1:1884', broker: { url: 'mqtt://127.0.0.1:1885', kind: 'rabbitmq' } },
]
const rules = [
  { id: 'staff', allow: 'all', topics: 'ops/#', when: { listener: 'inside' } },
  { id: 'site', allow: 'all', topics: 'one/${attributes.site}' },
]

test('it says which rule, grant or service decided, and for which listener', async () => {
  const { url } = await httpService(({ body }) => (body.includes('down') ? 503 : { result: body.includes('yes') }))
  const explainer = await Explainer.load(load({ listeners, acl: { rules, http: { url } } }))
  const ask = (topic, more = {}) => explainer.explain({ action: 'publish', topic, ...more })
  expect(await ask('ops/a', { listener: 'inside' })).toMatchObject({ allowed: true, source: 'rules', rule: 'staff' })
  expect(await ask('ops/a.b', { listener: 'inside' })).toMatchObject({ allowed: false, by: 'broker' })
  expect(await ask('ops/a')).toMatchObject({
    allowed: false,
    source: 'service',
    notes: expect.arrayContaining([expect.stringContaining('rules use the listener')]),
  })
  expect(await ask('yes')).toMatchObject({ allowed: true, source: 'service', rule: 'acl.http' })
  expect(await ask('down')).toMatchObject({ allowed: false, unavailable: true, reason: expect.stringContaining('503') })
  const grants = [{ permission: 'deny', action: 'all', topics: ['yes'] }]
  expect(await ask('yes', { grants })).toMatchObject({ allowed: false, source: 'grants', rule: 'grants[0]' })
  await expect(ask('a', { listener: 'insid' })).rejects.toThrow('use one of outside, inside')
})

test('a test may name a listener, and one that the service does not answer fails', async () => {
  const { url } = await httpService(() => 503)
  const tests = [
    { listener: 'inside', publish: 'ops/a', expect: 'allow' },
    { listener: 'outside', publish: 'ops/a', expect: 'deny' },
  ]
  const loaded = load({ listeners, acl: { rules, http: { url }, tests } })
  expect((await runAclTests(loaded, await Explainer.load(loaded))).map(({ passed }) => passed)).toEqual([true, false])
})

test.for([
  [['one/a', '--attribute', 'site=a'], 0],
  [['one/a', '--attribute', 'site[]=a'], 1],
  [['one/a', '--attribute', 'site=["a"]'], 1],
  [['ops/a', '--listener', 'inside'], 0],
  [['mine', '--grants', '{"pub":["mine"]}'], 0],
  [['mine', '--grants', 'all'], 2],
])('explain publish %j exits with %i', async ([args, status]) => {
  const cwd = dirname(configFile({ listeners, acl: { rules } }))
  expect((await runCommand(['explain', 'publish', ...args], { cwd })).status).toBe(status)
})
