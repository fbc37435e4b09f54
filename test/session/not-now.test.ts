import { expect, test } from 'vitest'
import { deny } from '../../src/index.ts'
import * as f from '../support/frames.ts'
import { memoryProxy, settle } from '../support/memory-session.ts'

const NOT_NOW = deny('down', { code: 'unavailable' })
const networkError = () => new Error('query failed', { cause: Object.assign(new Error(), { code: 'ECONNREFUSED' }) })
const qos1 = (topic, options) => f.publish(topic, 'x', { qos: 1, ...options })

const OUTAGES = {
  'deny(unavailable)': () => NOT_NOW,
  'a network error': () => Promise.reject(networkError()),
  'a timeout': () => new Promise(() => {}),
}

/** A hook whose phases fail in this way while `service.down`. */
function flaky(fail = OUTAGES['deny(unavailable)']) {
  const service = { down: false }
  const ask = () => (service.down ? fail() : undefined)
  return { service, hook: { authPublish: ask, authDeliver: ask, authSubscribe: ask, authUnsubscribe: ask } }
}

test.for(Object.keys(OUTAGES))('through %s, messages wait, and then pass in order', async (outage) => {
  const { service, hook } = flaky(OUTAGES[outage])
  const { device, broker, clock, session } = await memoryProxy(hook, { timeout: 200 }).open()
  const messages = [qos1('a'), f.publish('b', 'x', { qos: 2, id: 2 })]
  service.down = true
  device.send(...messages)
  broker.send(...messages)
  await clock.advance(1000)
  expect([device.written, broker.written]).toEqual([[], []])
  service.down = false
  await clock.advance(1000)
  expect([device.written, broker.written, session.refusals]).toEqual([messages, messages, 0])
})

test('each try gets the message as it arrived', async () => {
  let tries = 0
  const { device, broker, clock } = await memoryProxy({
    authPublish(_, message) {
      message.topic = `in/${message.topic}`
      return ++tries < 3 ? NOT_NOW : undefined
    },
  }).open()
  device.send(qos1('a'))
  await clock.advance(1000)
  expect(broker.written).toEqual([qos1('in/a')])
})

test.for([
  ['a 3.1.1 publish', 4, 'device', qos1('a')],
  ['a 3.1.1 unsubscribe', 4, 'device', f.unsubscribe(['a'])],
  ['a 3.1.1 delivery', 4, 'broker', qos1('a')],
  ['an MQTT 5 delivery', 5, 'broker', qos1('a', { version: 5 })],
])('%s that nobody can judge stays with its sender, and leaves no will', async ([, version, sender, packet]) => {
  const { service, hook } = flaky()
  const parts = await memoryProxy(hook).open({ version, will: { topic: 'w' } })
  const { device, broker, clock, session, events } = parts
  service.down = true
  parts[sender].send(packet, qos1('later', { version, id: 2 }))
  await clock.advance(2999)
  expect(session.closed).toBe(false)
  await clock.advance(1)
  expect([broker.written, device.written.map((each) => [each[0], each[2]])]).toEqual([
    [f.disconnect()],
    version === 5 ? [[0xe0, 0x80]] : [],
  ])
  expect(events.find(([name]) => name === 'ended')[1].cause).toBe('unavailable')
})

test.for(['drop', 'disconnect'])(
  'a sender that can be told is, and stays, under denyAction: %s',
  async (denyAction) => {
    const { service, hook } = flaky()
    const properties = [f.property.problemInformation(false)]
    const { device, broker, session } = await memoryProxy(hook, { denyAction }).open({
      version: 5,
      properties,
      answer: f.connack({ version: 5 }),
    })
    const version = 5
    service.down = true
    device.send(qos1('a', { version }), f.publish('a', '', { version }))
    device.send(f.subscribe(['a'], { version }), f.unsubscribe(['a'], { version }))
    expect(device.written).toEqual([
      f.frame(0x40, [0, 1, 0x80, 0]),
      f.suback([0x80], { version }),
      f.unsuback([0x80], { version }),
    ])
    expect([broker.written, session.closed]).toEqual([[], false])
  },
)

test('a device whose will nobody can judge is turned away, not let in without it', async () => {
  const { device, broker } = memoryProxy({ authPublish: () => NOT_NOW }).accept()
  device.send(f.connect({ id: 'a', will: { topic: 'w' } }))
  await settle()
  expect([device.written, broker.written]).toEqual([[f.connack({ code: 3 })], []])
})

test('a device that hangs up meanwhile keeps its will, and what it sent still passes', async () => {
  const proxy = memoryProxy({
    authDeliver: () => NOT_NOW,
    authPublish: (_, { will }) => will || new Promise((resolve) => proxy.clock.after(4000, resolve)),
  })
  const { device, broker, clock } = await proxy.open({ will: { topic: 'w' }, keepAlive: 0 })
  broker.send(qos1('command'))
  device.send(qos1('a'), qos1('b', { id: 2 }))
  device.hangUp()
  await clock.advance(8000)
  expect([broker.written, broker.ended]).toEqual([[qos1('a'), qos1('b', { id: 2 })], true])
})

test.for([
  [undefined, () => new Error('a defect'), true],
  [undefined, networkError, false],
  ['retry', () => new Error('a defect'), false],
  ['refuse', networkError, true],
])('with onFault: %s, whether %o is final', async ([onFault, error, final]) => {
  const { device } = await memoryProxy({ authPublish: () => Promise.reject(error()) }, { onFault }).open()
  device.send(qos1('a'))
  await settle()
  expect(device.written).toEqual(final ? [f.puback(1)] : [])
})

async function connectionsUntilAcknowledged(othersPass) {
  const proxy = memoryProxy({ authPublish: (_, { topic }) => (topic === 'bad' || !othersPass ? NOT_NOW : undefined) })
  const other = await proxy.open({ id: 'other' })
  for (let connections = 1; connections <= 10; connections++) {
    const { device, broker } = await proxy.open({ clean: false })
    device.send(qos1('bad'))
    await proxy.clock.advance(3000)
    if (device.written.length > 0) return connections
    broker.hangUp()
    other.device.send(f.publish('good'))
  }
  return undefined
}

test('a message that keeps failing while others pass is refused after three connections', async () => {
  expect(await connectionsUntilAcknowledged(true)).toBe(4)
})

test('a long outage refuses nothing for good', async () => {
  expect(await connectionsUntilAcknowledged(false)).toBeUndefined()
})

test('an MQTT 5 resend that the broker may hold already is not said to have failed', async () => {
  const { service, hook } = flaky()
  const { device, broker, clock } = await memoryProxy(hook).open({ version: 5, sessionPresent: true })
  const resend = f.publish('a', 'x', { version: 5, qos: 2, dup: true })
  service.down = true
  device.send(resend)
  service.down = false
  await clock.advance(100)
  expect([device.written, broker.written]).toEqual([[], [resend]])
})
