import { expect, test } from 'vitest'
import presence from '../../../hooks/presence.ts'
import { kitWith } from '../../library/kit.ts'

const states = ({ published }) =>
  published.map(({ topic, text, retain }) => [topic, text && JSON.parse(text).username, retain])

test('presence is kept within the tenant, and cleared however the client goes', async () => {
  const kit = await kitWith(presence, { tenants: {} })
  const [first, second] = [
    await kit.connect({ id: 'a/#', username: 'acme' }),
    await kit.connect({ id: 'a/#', username: 'other' }),
  ]
  await first.drop()
  await second.disconnect()
  await kit.connect({ id: 'b', username: 'acme' })
  await kit.close()
  expect(states(kit)).toEqual([
    ['tenants/acme/presence/a%2F%23', 'acme', true],
    ['tenants/other/presence/a%2F%23', 'other', true],
    ['tenants/acme/presence/a%2F%23', '', true],
    ['tenants/other/presence/a%2F%23', '', true],
    ['tenants/acme/presence/b', 'acme', true],
    ['tenants/acme/presence/b', '', true],
  ])
})

test('the end of an old connection does not clear a newer one’s', async () => {
  const kit = await kitWith(presence)
  const old = await kit.connect({ id: 'a', username: 'old' })
  await kit.connect({ id: 'a', username: 'new' })
  await old.drop()
  expect(states(kit).at(-1)).toEqual(['presence/a', 'new', true])
})

test('a device can neither forge nor clear it', async () => {
  const device = await (await kitWith(presence)).connect({ will: { topic: 'presence/b' } })
  expect([device.upstream.will, (await device.publish('presence/b', '', { retain: true })).allowed]).toEqual([
    undefined,
    false,
  ])
})
