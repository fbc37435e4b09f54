import { expect, test } from 'vitest'
import { deny } from '../../src/index.ts'
import { connectDevice } from '../support/endpoint.ts'
import { holder, tokenProxy } from './tokens.ts'

const seenBy = async (proxy, name, query = '') => (await holder(proxy, name).get(`findings${query}`)).body.findings

async function publishThrice(device, topic, payload) {
  for (let turn = 0; turn < 3; turn++) await device.publish(topic, payload, { qos: 1 })
}

test('a tenant gets its own findings, which draw on no other tenant’s topics or rules', async () => {
  const rules = [
    { id: 'plant', allow: 'all', topics: ['plant/#'] },
    { id: 'globex-lab', allow: 'all', topics: ['lab/#'], when: { tenant: 'globex' } },
  ]
  const proxy = await tokenProxy({ acl: { rules } })
  const [acme, globex] = await Promise.all(
    ['acme', 'globex'].map((tenant) => connectDevice(proxy, { id: 'pump', username: `pump@${tenant}` })),
  )
  await acme.subscribe('plant/Secret')
  await publishThrice(globex, 'plant/secret', '1')
  await publishThrice(acme, 'lab/a', '1')
  await publishThrice(globex, 'office', '1')

  const own = await seenBy(proxy, 'acme-ops')
  expect(own).toMatchObject([{ code: 'refused-topic', clientId: 'pump', tenant: 'acme' }])
  expect(JSON.stringify(own)).not.toContain('globex')
  expect(await seenBy(proxy, 'acme-ops', '?tenant=globex')).toEqual([])
  const all = await seenBy(proxy, 'ops')
  expect(all.map(({ tenant, code }) => `${tenant} ${code}`)).toEqual(['acme refused-topic', 'globex refused-topic'])
  expect(all[0].evidence.join()).toContain('nearest miss: globex-lab')
  expect(await seenBy(proxy, 'ops', '?tenant=glo*&clientId=pump')).toEqual([all[1]])
})

test('a viewer does not read a payload in a hook’s reason, even when it asks together with an operator', async () => {
  const proxy = await tokenProxy({
    hooks: [{ name: 'check', authPublish: (_, { payload }) => deny(`bad: ${payload}`) }],
  })
  await publishThrice(await connectDevice(proxy, { username: 'pump@acme' }), 'a', 'pin-1234')
  const [operator, viewer] = await Promise.all(['ops', 'noc'].map((name) => seenBy(proxy, name)))
  expect(JSON.stringify(operator)).toContain('pin-1234')
  expect(viewer).toMatchObject([{ code: 'refused-topic' }])
  expect(JSON.stringify(viewer)).not.toContain('pin-1234')
})
