import { expect, test } from 'vitest'
import * as f from '../support/frames.ts'
import { gate } from '../support/gate.ts'
import { memoryProxy, settle } from '../support/memory-session.ts'

const told = (events, name) => events.filter(([event]) => event === name).map(([, subject]) => subject)
const dialed = ({ broker }) => broker.listener !== undefined

async function arrive(proxy, options, ...behind) {
  const parts = proxy.accept()
  parts.device.send(f.connect({ id: 'a', ...options }), ...behind)
  await settle()
  return parts
}

/** A hook whose first login waits for the test. */
function slowFirstLogin() {
  const first = gate()
  let logins = 0
  return { first, hook: { authConnect: () => (logins++ === 0 ? first.opened : undefined) } }
}

test('a CONNECT waits until the broker has read the last connection to its end', async () => {
  const slow = gate()
  const proxy = memoryProxy({ authPublish: () => slow.opened })
  const old = await proxy.open()
  old.device.send(f.publish('t', '1'), f.disconnect())
  old.device.hangUp()
  const next = await arrive(proxy)
  slow.open()
  await proxy.clock.advance()
  expect([old.broker.take(), dialed(next)]).toEqual([[f.publish('t', '1'), f.disconnect()], false])
  old.broker.hangUp()
  await settle()
  expect(next.broker.take()).toEqual([f.connect({ id: 'a' })])
})

test('behind a connection that is half open, a ping shows that the broker has read it all', async () => {
  const slow = gate()
  const proxy = memoryProxy({ authPublish: () => slow.opened })
  const old = await proxy.open()
  old.device.send(f.pingreq, f.publish('t', '1'))
  const next = await arrive(proxy)
  slow.open()
  await proxy.clock.advance()
  expect(old.broker.take()).toEqual([f.pingreq, f.publish('t', '1'), f.pingreq])
  old.broker.send(f.pingresp)
  await settle()
  expect([old.device.take(), dialed(next)]).toEqual([[f.pingresp], false])
  old.broker.send(f.pingresp)
  await settle()
  expect([old.device.take(), dialed(next)]).toEqual([[], true])
})

test('an idle connection, another id and an empty id delay nobody', async () => {
  const proxy = memoryProxy({ authPublish: () => new Promise(() => {}) })
  const idle = await proxy.open()
  for (const id of ['b', '']) (await proxy.open({ id })).device.send(f.publish('t'))
  for (const id of ['a', 'c', '']) expect(dialed(await arrive(proxy, { id }))).toBe(true)
  expect([idle.broker.take(), idle.session.closed]).toEqual([[], false])
})

test('a device is its id at the broker, also one that a hook or the broker gave it', async () => {
  const proxy = memoryProxy({
    authConnect(client) {
      if (client.username) client.upstream.id = 'given'
    },
    authPublish: () => new Promise(() => {}),
  })
  const answer = f.connack({ version: 5, properties: [f.property.assignedId('given')] })
  const old = await proxy.open({ id: '', version: 5, answer })
  old.device.send(f.publish('t', '', { version: 5 }))
  expect(dialed(await arrive(proxy, { id: 'other', username: 'u' }))).toBe(false)
})

test('the wait ends at connectTimeout; the DISCONNECT still passes, and the loss is reported', async () => {
  const proxy = memoryProxy({ authPublish: (_, { will }) => will || new Promise(() => {}) }, { timeout: 60_000 })
  const old = await proxy.open({ will: { topic: 'w' }, keepAlive: 0 })
  old.device.send(f.publish('t', '1'), f.publish('t', '2'), f.disconnect())
  old.device.hangUp()
  const next = await arrive(proxy)
  await proxy.clock.advance(9999)
  expect(dialed(next)).toBe(false)
  await proxy.clock.advance(1)
  expect([dialed(next), old.broker.take()]).toEqual([true, [f.disconnect()]])
  old.broker.hangUp()
  expect(told(proxy.events, 'dropped')).toEqual([2])
})

test('a slow login never displaces a newer connection, even one that has ended since', async () => {
  const { first, hook } = slowFirstLogin()
  const proxy = memoryProxy(hook)
  const old = await arrive(proxy, {}, f.subscribe(['x']))
  const next = await proxy.open()
  next.device.hangUp()
  next.broker.hangUp()
  first.open()
  await proxy.clock.advance()
  expect([dialed(old), old.device.take()]).toEqual([false, [f.connack({ code: 3 })]])
  expect([told(proxy.events, 'ended').at(-1).cause, proxy.context.devices.order.size]).toEqual(['superseded', 0])
})

test('a newer connection that the broker refuses displaces nobody', async () => {
  const { first, hook } = slowFirstLogin()
  const proxy = memoryProxy(hook)
  const old = await arrive(proxy)
  const stranger = await arrive(proxy, { username: 'u', password: 'wrong' })
  first.open()
  await settle()
  expect(dialed(old)).toBe(false)
  stranger.broker.send(f.connack({ code: 5 }))
  stranger.broker.hangUp()
  await settle()
  expect(dialed(old)).toBe(true)
})

test.for([
  ['the same credentials is waited for', 'right', false],
  ['other credentials is not', 'guessed', true],
])('a slow login with a publish behind it and %s', async ([, password, goesAtOnce]) => {
  const { first, hook } = slowFirstLogin()
  const proxy = memoryProxy(hook)
  const old = await arrive(proxy, { username: 'u', password }, f.subscribe(['x']), f.publish('t'), f.disconnect())
  old.device.hangUp()
  const next = await arrive(proxy, { username: 'u', password: 'right' })
  expect(dialed(next)).toBe(goesAtOnce)
  first.open()
  await settle()
  expect(dialed(old)).toBe(!goesAtOnce)
})

test('a CONNECT whose dial outlasts the wait of a newer one is never sent', async () => {
  const proxy = memoryProxy()
  const { dial } = proxy.context
  const slow = gate()
  proxy.context.dial = (peer) => slow.opened.then(() => dial(peer))
  const old = await arrive(proxy)
  proxy.context.limits = { ...proxy.context.limits, connectTimeout: 1000 }
  const next = await arrive(proxy)
  await proxy.clock.advance(1000)
  slow.open()
  await settle()
  expect([old.broker.written, next.broker.written.length]).toEqual([[], 1])
})

test('a device that hangs up during its login ends at once, and leaves nothing', async () => {
  const ended = gate()
  const proxy = memoryProxy({ authConnect: () => new Promise(() => {}), onEnd: () => ended.open() })
  const { device, session } = await arrive(proxy)
  device.hangUp()
  await ended.opened
  expect([session.closed, proxy.context.devices.order.size]).toEqual([true, 0])
})

test.for([
  ['a hang-up leaves its will', [], []],
  ['a DISCONNECT does not', [f.disconnect()], [f.disconnect()]],
])('a session ends within 30 s of its device, and %s', async ([, last, atBroker]) => {
  const proxy = memoryProxy({ authPublish: (_, { will }) => will || new Promise(() => {}) }, { timeout: 60_000 })
  const { device, broker, session } = await proxy.open({ will: { topic: 'w' }, keepAlive: 0 })
  device.send(...Array.from({ length: 50 }, () => f.publish('t')), ...last)
  device.hangUp()
  await proxy.clock.advance(30_000)
  expect([session.closed, broker.take(), told(proxy.events, 'dropped')]).toEqual([true, atBroker, [50]])
})

test('a hang-up behind more than mproxy reads is found by writing to the device', async () => {
  const proxy = memoryProxy({ authPublish: () => new Promise(() => {}) }, { timeout: 60_000 })
  const { device, session } = await proxy.open({ keepAlive: 0 })
  device.peerGone = () => device.written.length > 0
  device.send(...Array.from({ length: 100 }, () => f.publish('t', 'x'.repeat(1000))))
  await proxy.clock.advance(19_000)
  expect([device.paused, device.written]).toEqual([true, []])
  await proxy.clock.advance(11_000)
  expect([device.written, session.closed, told(proxy.events, 'dropped')]).toEqual([[f.pingresp], true, [100]])
})

test('a device that is held back, and is still there, stays', async () => {
  const proxy = memoryProxy({ authPublish: () => new Promise(() => {}) }, { timeout: 600_000 })
  const { device, session } = await proxy.open({ keepAlive: 0 })
  device.peerGone = () => false
  device.send(...Array.from({ length: 100 }, () => f.publish('t', 'x'.repeat(1000))))
  await proxy.clock.advance(100_000)
  expect(session.closed).toBe(false)
})

test.for([4, 5])('a drain answers a CONNECT that is still to come in its own version, %i', async (version) => {
  const { device, session } = memoryProxy().accept()
  session.drain(false)
  device.send(f.connect({ id: 'a', version }))
  expect([device.written.length, device.written[0][3]]).toEqual([1, version === 5 ? 0x88 : 3])
})

test('a drain says nothing to a connection that sends no CONNECT', async () => {
  const { device, session, clock } = memoryProxy().accept()
  session.drain(false)
  await clock.advance(1000)
  expect([device.ended, device.written]).toEqual([true, []])
})

async function withRevokedWill(options) {
  const proxy = memoryProxy({ authPublish() {} }, { role: 'rule', ...options })
  const parts = await proxy.open({ will: { topic: 'w' }, keepAlive: 10 })
  proxy.context.chain.replace(0, { authPublish: () => false })
  Array.from(parts.session.review())
  return { proxy, ...parts }
}

test('a revoked will is withdrawn before a takeover can publish it', async () => {
  const { proxy, broker } = await withRevokedWill()
  const next = await arrive(proxy)
  expect([broker.take().at(-1), dialed(next)]).toEqual([f.disconnect(), false])
  broker.hangUp()
  await settle()
  expect(dialed(next)).toBe(true)
})

test('with a revoked will, mproxy times a silent device out, and keeps the broker from doing so', async () => {
  const { clock, broker, session } = await withRevokedWill()
  await clock.advance(14_999)
  expect([session.closed, broker.take()]).toEqual([false, Array(3).fill(f.pingreq)])
  await clock.advance(1)
  expect(broker.take()).toEqual([f.disconnect()])
})

test('under denyAction: disconnect, a revoked will is withdrawn at once', async () => {
  const { broker, session } = await withRevokedWill({ denyAction: 'disconnect' })
  expect([session.closed, broker.take()]).toEqual([true, [f.disconnect()]])
})
