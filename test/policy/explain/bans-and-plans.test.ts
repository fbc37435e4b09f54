import { expect, test } from 'vitest'
import { loadConfig } from '../../../src/config/load.ts'
import { BanService } from '../../../src/policy/bans/index.ts'
import { Explainer } from '../../../src/policy/explain/index.ts'

test('explain names a client’s plan, and the ban that keeps it out', async () => {
  const limits = { plans: [{ name: 'gold', when: { tenant: 'acme' } }] }
  const explainer = await Explainer.load(loadConfig({ values: { tenants: {}, limits } }))
  const bans = new BanService([])
  const ask = () =>
    explainer.explain({ action: 'publish', topic: 't', username: 'acme' }, (client) => bans.find(client))
  expect(await ask()).toMatchObject({ allowed: true, notes: ['the client has the plan "gold"'] })
  const { ban } = await bans.add({ tenant: 'acme' })
  expect(await ask()).toMatchObject({ allowed: false, connects: false, by: 'bans', rule: ban.id })
})
