import { expect, test } from 'vitest'
import mirror from '../../../hooks/mirror.ts'
import { kitWith } from '../../library/kit.ts'
import { connectDevice, scriptedBroker } from '../../support/endpoint.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { needs } from '../../support/programs.ts'

needs('mosquitto')('what passes on its topics reaches the second broker once, each tenant’s apart', async () => {
  const second = await startMosquitto()
  const reader = await connectDevice(second)
  await reader.subscribe('#')
  const hook = { module: mirror, options: { url: second.url, topics: ['alarms/#', '+/fire'] } }
  const kit = await kitWith([hook, { authPublish: (_, { topic }) => topic !== 'alarms/refused' }], { tenants: {} })
  const [acme, other] = [await kit.connect({ username: 'acme' }), await kit.connect({ username: 'other' })]
  for (const name of ['alarms/refused', 'elsewhere', 'alarms/fire']) await acme.publish(name, '1')
  await other.publish('alarms/flood', '2')
  expect([await reader.next('publish'), await reader.next('publish')]).toMatchObject([
    { topic: 'tenants/acme/alarms/fire', text: '1' },
    { topic: 'tenants/other/alarms/flood', text: '2' },
  ])
  await kit.close()
  expect(kit.faults).toEqual([])
})

test('a second broker that hangs holds up no device, and its queue is bounded', async () => {
  const { url } = await scriptedBroker({ connect() {} })
  const kit = await kitWith({ module: mirror, options: { url, topics: ['#'] } })
  const device = await kit.connect()
  for (let n = 0; n < 3; n++) expect((await device.publish('a', Buffer.alloc(6 * 2 ** 20))).allowed).toBe(true)
  await kit.close()
  expect([kit.logs, kit.faults]).toMatchObject([[{ msg: 'the mirror has missed messages', dropped: 1 }], []])
})
