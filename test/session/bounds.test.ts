import { expect, test } from 'vitest'
import { Aliases } from '../../src/session/aliases.ts'
import { bytes, connack, connect, disconnect, property, publish } from '../support/frames.ts'
import { gate } from '../support/gate.ts'
import { memorySession, openSession, settle } from '../support/memory-session.ts'

const V5 = { version: 5 }
const WITH_ALIASES = { ...V5, answer: connack({ ...V5, properties: [property.aliasMaximum(9)] }) }
const endings = ({ events }) => events.filter(([name]) => name === 'ended').map(([, { cause }]) => cause)
const types = (link) => link.written.map(([first]) => first >> 4)

test.each([
  [3, [1]],
  [4, []],
])('a CONNECT of version %i with flags meets the same end however it is cut', async (version, forwarded) => {
  const flagged = bytes([0x12], connect({ version, id: 'a' }).subarray(1))
  for (const cut of [1, 5, flagged.length]) {
    const { device, broker, session } = memorySession()
    device.send(flagged.subarray(0, cut))
    device.send(flagged.subarray(cut))
    await settle()
    expect([types(broker), session.closed]).toEqual([forwarded, forwarded.length === 0])
  }
})

test.each([
  ['refusing CONNACK', [connack({ ...V5, code: 0x87 })], [2]],
  ['DISCONNECT', [connack(V5), disconnect(0x8e)], [2, 14]],
])('nothing follows the broker’s %s, though a hook disconnects on seeing it', async (_, packets, expected) => {
  const { device, broker } = memorySession({ onPacket: (client, { reasonCode }) => reasonCode && client.disconnect() })
  device.send(connect({ ...V5, id: 'a' }))
  await settle()
  broker.send(...packets)
  expect(types(device)).toEqual(expected)
})

test('the topic that an alias had is forgotten at both ends, so the bound on aliases covers both', () => {
  const aliases = new Aliases(9)
  aliases.told(1, aliases.resolve(1, 'long'))
  aliases.resolve(1, 'refused')
  expect(aliases.receiverKnows(1, 'long')).toBe(false)
})

test('a read of tiny packets that stand for a huge topic lets other connections take turns', async () => {
  const { device, broker, clock } = await openSession([], WITH_ALIASES)
  const aliased = (topic) => publish(topic, '', { ...V5, properties: [property.alias(1)] })
  device.send(aliased('a'.repeat(60_000)), ...Array(1000).fill(aliased('')))
  expect(broker.written.length).toBeLessThan(20)
  await clock.advance()
  expect(broker.written.length).toBe(1001)
})

test('a publish with more properties than can be decoded in good time ends its connection', async () => {
  const { device, broker } = await openSession([], V5)
  const withProperties = (count) => publish('a', '', { ...V5, properties: Array(count).fill(property.user('', '')) })
  device.send(withProperties(10_000), withProperties(10_001))
  expect([types(broker), device.written[0][2]]).toEqual([[3], 0x97])
})

test('deliveries that wait for a stalled hook do not keep a session whose device has left', async () => {
  const parts = await openSession({ authDeliver: () => new Promise(() => {}) })
  parts.broker.send(...Array(1000).fill(publish('a')))
  parts.device.destroy()
  await parts.clock.advance(40_000)
  expect([endings(parts), parts.clock.timers.size]).toEqual([['lost'], 0])
})

test('a device that does not read is owed few writes, since each keeps a slab of memory alive', async () => {
  const { device } = await openSession({ authPublish: () => false })
  device.lagging = true
  while (!device.paused) device.send(publish('a', Buffer.alloc(4000), { qos: 1 }))
  expect(device.written.length).toBeLessThan(100)
})

test('a reload revokes a will that still waits for a later hook', async () => {
  const slow = gate()
  const { session, device, broker } = memorySession([{ authPublish: () => true }, { authPublish: () => slow.opened }], {
    role: 'rule',
  })
  device.send(connect({ id: 'a', will: { topic: 'w' } }))
  session.context.chain.replace(0, { authPublish: () => false })
  slow.open()
  await settle()
  expect(broker.written).toEqual([connect({ id: 'a' })])
})
