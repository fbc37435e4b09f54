import { inspect } from 'node:util'
import { expect, test } from 'vitest'
import { connectDevice } from '../support/endpoint.ts'
import { bytes, disconnect, property, publish } from '../support/frames.ts'
import { gate, recorder } from '../support/gate.ts'
import { connectThrough } from '../support/proxy.ts'

const v5 = { version: 5 }
const will = { topic: 'w' }
const lifeCycle = () => recorder('onConnect', 'onDisconnect', 'onEnd')

test.each([
  ['the client disconnected', ({ device }) => device.send(disconnect())],
  ['the connection was lost', ({ device }) => device.socket.resetAndDestroy()],
  ['the connection was lost', ({ device }) => device.socket.end(publish('half').subarray(0, 4))],
  ['the broker closed the connection', ({ broker }) => broker.socket.resetAndDestroy()],
  ['the broker disconnected the client with code 0x8e', ({ broker }) => broker.send(disconnect(0x8e))],
  ['QoS 3 does not exist', ({ device }) => device.send(publish('a', '', { qos: 3 }))],
  ['the proxy is shutting down', ({ proxy }) => proxy.close()],
])('onDisconnect runs once with "%s", and both connections close', async (reason, end) => {
  const { calls, hook } = lifeCycle()
  const parts = await connectThrough(hook, v5)
  end(parts)
  await Promise.all([parts.device.closed, parts.broker.closed])
  await parts.proxy.close()
  expect(calls).toEqual([['onConnect'], ['onDisconnect', reason], ['onEnd']])
})

test('when the broker closes, the device first gets what had been received, through a slow hook too', async () => {
  const { device, broker } = await connectThrough({
    authDeliver: () => new Promise((resolve) => setTimeout(resolve, 5)),
  })
  broker.socket.end(bytes(publish('a'), publish('b')))
  expect(await device.rest()).toMatchObject([{ topic: 'a' }, { topic: 'b' }])
})

test('a publish that the broker acknowledges after the device has left still reaches onPublish', async () => {
  const { calls, hook } = recorder('onPublish', 'onDisconnect')
  const { device } = await connectThrough(hook)
  device.socket.end(bytes(publish('a', 'x', { qos: 1 }), disconnect()))
  await expect.poll(() => calls.map(([phase]) => phase)).toEqual(['onPublish', 'onDisconnect'])
})

test('client.disconnect ends the connection there and then, and leaves the will to the broker', async () => {
  const authPublish = (client, { topic }) => void (topic === 'kick' && client.disconnect('enough'))
  const { device, broker } = await connectThrough({ authPublish }, { ...v5, will })
  device.send(...['a', 'kick', 'b'].map((topic) => publish(topic, '', v5)))
  expect(await device.rest()).toMatchObject([{ cmd: 'disconnect', code: 0x98, properties: { reasonString: 'enough' } }])
  expect(await broker.rest()).toMatchObject([{ topic: 'a' }])
})

test('a hook that disconnects in onConnect does not put the next hook’s onDisconnect before its onConnect', async () => {
  const { calls, hook } = lifeCycle()
  const { device } = await connectThrough([{ onConnect: (client) => client.disconnect() }, hook])
  await device.closed
  expect(calls.map(([phase]) => phase)).toEqual(['onConnect', 'onDisconnect', 'onEnd'])
})

test('a client is disconnected when client.expiresAt comes, and not for a time far off', async () => {
  const expireIn = (milliseconds) => (client) =>
    void Object.assign(client, { expiresAt: new Date(Date.now() + milliseconds) })
  const { device } = await connectThrough({ authConnect: expireIn(2 ** 40), onSubscribe: expireIn(20) }, v5)
  await device.sync()
  await device.subscribe('a')
  expect(await device.rest()).toMatchObject([{ cmd: 'disconnect', code: 0x87 }])
})

test.each([
  ['publish', []],
  ['discard', [{ raw: disconnect() }]],
])('a shutdown with wills: %s', async (wills, toBroker) => {
  const { proxy, device, broker } = await connectThrough([], { ...v5, will, config: { shutdown: { wills } } })
  await proxy.close()
  expect(await device.rest()).toMatchObject([{ cmd: 'disconnect', code: 0x8b }])
  expect(await broker.rest()).toMatchObject(toBroker)
})

test('close waits for the on… calls under way, then closes the hooks, the last first', async () => {
  const order = []
  const slow = gate()
  const hooks = [
    { onDisconnect: () => slow.opened.then(() => order.push('onDisconnect')), close: () => order.push('first') },
    { close: async () => order.push('second') },
    { close: () => JSON.parse('a fault') },
  ]
  const { proxy, device } = await connectThrough(hooks)
  const closed = proxy.close()
  await device.closed
  slow.open()
  await closed
  expect(order).toEqual(['onDisconnect', 'second', 'first'])
})

test('a fault in an on… hook stops neither the packet nor the next hook', async () => {
  const { calls, hook } = recorder('onPublish')
  const faulty = [() => JSON.parse('{'), () => Promise.reject(new Error('no'))].map((onPublish) => ({ onPublish }))
  const { device } = await connectThrough([...faulty, hook])
  await device.publish('a', 'x', { qos: 1 })
  expect([await device.sync(), calls]).toEqual([[], [['onPublish', 'a']]])
})

test('client.state is each hook’s own, for each connection', async () => {
  const seen = []
  const marking = (name) => ({
    authConnect: ({ state, id }) => void Object.assign(state, { [name]: id }),
    onConnect: ({ state }) => seen.push(state),
  })
  const { proxy } = await connectThrough([marking('a'), marking('b')], { id: '1' })
  await connectDevice(proxy, { id: '2' })
  expect(seen).toEqual([{ a: '1' }, { b: '1' }, { a: '2' }, { b: '2' }])
})

test('onPacket shows what the device sends and is sent, and nothing that is shown holds a secret', async () => {
  const seen = []
  const hook = { authPublish: () => false, onPacket: (...args) => seen.push(args) }
  const properties = [property.authMethod('m'), property.authData('hunter2')]
  const { device } = await connectThrough(hook, { ...v5, id: 'a', username: 'u', password: 'hunter2', properties })
  await device.publish('t', 'x', { qos: 1, id: 4 })
  expect(seen.map(([, packet, direction]) => ({ direction, ...packet.toJSON() }))).toMatchObject([
    { direction: 'up', cmd: 'connect', clientId: 'a', username: 'u', properties: { authenticationMethod: 'm' } },
    { direction: 'down', cmd: 'connack', reasonCode: 0 },
    { direction: 'up', cmd: 'publish', topic: 't', payload: Buffer.from('x'), messageId: 4, size: 9 },
    { direction: 'down', cmd: 'puback', messageId: 4, reasonCode: 0x87 },
  ])
  const shown = JSON.stringify(seen) + inspect(seen, { depth: 9, showHidden: true })
  expect(shown).not.toMatch(/hunter2|104,117,110|68 75 6e/)
})
