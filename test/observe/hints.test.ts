import { expect, test } from 'vitest'
import { describeEvent } from '../../src/observe/events/describe.ts'
import { connectDevice, scriptedBroker } from '../support/endpoint.ts'
import * as frames from '../support/frames.ts'
import { adminProxy, fileWith, readAll, watch } from '../support/inspect.ts'

const hintsOf = async (tap) => (await tap.stop()).filter(({ type }) => type === 'closed').map(({ hint }) => hint)

test('a takeover names the other’s address, though the filter hides it and the loser is older than the tap', async () => {
  const proxy = await adminProxy({ tenants: { match: '@(.+)' } })
  const loser = await connectDevice(proxy, { id: 'pump', username: 'old@acme' })
  const [tap, all] = await Promise.all([watch(proxy, { username: 'old@acme' }), watch(proxy, { types: 'connect' })])
  await connectDevice(proxy, { id: 'pump', username: 'new@acme' })
  await loser.closed
  await tap.stop()
  const [rival] = await all.stop()
  const { events } = await readAll(fileWith(tap.raw.join('\n')))
  expect(describeEvent(events.at(-1), 80)).toBe(
    `the broker closed the connection (broker); probably taken over: a client at 127.0.0.1:${rival.client.port} had just connected with the same id`,
  )
})

test('a missed keep-alive is hinted at', async () => {
  const proxy = await adminProxy()
  const tap = await watch(proxy)
  await (await connectDevice(proxy, { keepAlive: 1 })).closed
  expect(await hintsOf(tap)).toEqual([expect.stringMatching(/^probably a missed keep-alive: .* keep-alive of 1s$/)])
})

test('a namesake in another tenant is not blamed, but the packet that the broker closed on is', async () => {
  const broker = await scriptedBroker()
  const proxy = await adminProxy({ broker: { url: broker.url }, tenants: {} })
  const tap = await watch(proxy)
  const device = await connectDevice(proxy, { id: 'pump', username: 'acme' })
  await connectDevice(proxy, { id: 'pump', username: 'globex' })
  device.send(frames.publish('a', 'x'))
  const atBroker = await broker.next()
  await atBroker.next('publish')
  atBroker.socket.destroy()
  await device.closed
  expect(await hintsOf(tap)).toEqual([expect.stringMatching(/^possibly because of the last packet.*: PUBLISH a \(/)])
})
