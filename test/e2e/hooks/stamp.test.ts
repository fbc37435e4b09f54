import { expect, test } from 'vitest'
import stamp from '../../../hooks/stamp.ts'
import { kitWith } from '../../library/kit.ts'

const start = () => kitWith({ module: stamp, options: { json: 'commands/#' } })

test('the sender’s name replaces what it claimed, in properties and in a will', async () => {
  const kit = await start()
  const properties = { userProperties: { sender: ['admin', 'root'], other: 'kept' } }
  const device = await kit.connect({ username: 'ann', will: { topic: 'will', properties } })
  await device.publish('a', 'bytes', { properties })
  await device.drop()
  const stamped = { properties: { userProperties: { sender: 'ann', other: 'kept' } } }
  expect(kit.published).toMatchObject([{ ...stamped, text: 'bytes' }, stamped])
})

test('JSON is stamped in MQTT 3.1.1 too, however the claim is spelt', async () => {
  const kit = await start()
  const device = await kit.connect({ username: 'ann', version: 4 })
  await device.publish('commands/a', '{"sender":"x","Sender":"x","\\u017fender":"x","n":1,"s\\u0065nder":"x"}')
  await device.publish('commands/a', '', { retain: true })
  for (const payload of ['[]', 'null', 'nonsense']) await device.publish('commands/a', payload)
  expect(kit.published.map(({ text }) => text)).toEqual(['{"n":1,"sender":"ann"}', ''])
})

test('a client without a name cannot publish', async () => {
  const device = await (await start()).connect()
  expect(await device.publish('a')).toMatchObject({ allowed: false, denial: { by: 'stamp' } })
})
