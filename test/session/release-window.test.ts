import { expect, test } from 'vitest'
import * as f from '../support/frames.ts'
import { memoryProxy } from '../support/memory-session.ts'

const pile = Array.from({ length: 20 }, (_, index) => f.publish('t', '', { qos: 2, id: index + 1 }))

async function piledUp(hook = { authPublish: async () => {} }) {
  const parts = await memoryProxy(hook).open()
  parts.device.send(...pile)
  await parts.clock.advance()
  return parts
}

test('a pile of QoS 2 publishes passes as its PUBRELs come, and each of those passes once', async () => {
  const { device, broker, clock } = await piledUp()
  expect(broker.take()).toEqual(pile.slice(0, 16))
  device.send(f.pubrel(1), f.pubrel(2))
  await clock.advance()
  expect(broker.take()).toEqual([f.pubrel(1), f.pubrel(2), ...pile.slice(16, 18)])
  device.send(f.pubrel(3), f.pubrel(4), f.pubrel(5), f.pingreq)
  await clock.advance()
  expect(broker.take()).toEqual([f.pubrel(3), f.pubrel(4), f.pubrel(5), ...pile.slice(18), f.pingreq])
})

test('a device that sends no PUBREL is not held for long', async () => {
  const { broker, clock } = await piledUp()
  await clock.advance(2000)
  expect(broker.take()).toEqual(pile)
})

test('a burst that mproxy did not cause passes as it came', async () => {
  expect((await piledUp({ authPublish() {} })).broker.take()).toEqual(pile)
})
