import { topic } from 'mproxy'
import { expect, test } from 'vitest'
import { z } from 'zod'
import { loadConfig } from '../../src/config/load.ts'
import { createMessaging } from '../../src/library/messaging/index.ts'
import { connectDevice } from '../support/endpoint.ts'
import { metric, testProxy } from '../support/proxy.ts'
import { deviceThrough, kitWith } from './kit.ts'

const reading = topic('sensors/:id', z.number())

async function rest(stream, pick = ({ data }) => data) {
  const items = []
  for await (const item of stream) items.push(pick(item))
  return items
}

test('it yields what passed and fits, from the call on, and what it holds after a close', async () => {
  const { kit, device } = await deviceThrough({ authPublish: (_, { topic }) => topic !== 'sensors/refused' })
  await device.publish('sensors/x', 0)
  const stream = kit.stream(reading)
  for (const [name, payload] of [
    ['x', 1],
    ['refused', 2],
    ['x', 'nonsense'],
    ['x/y', 3],
    ['y', 4],
  ]) {
    await device.publish(`sensors/${name}`, payload)
  }
  await kit.close()
  expect(await rest(stream, ({ client, params, data }) => [client.id, params.id, data])).toEqual([
    ['a', 'x', 1],
    ['a', 'y', 4],
  ])
  expect(await rest(kit.stream(reading))).toEqual([])
})

test('a hook factory can open one, in a real proxy, and drops are counted', async () => {
  let stream: unknown
  const proxy = await testProxy({
    admin: { url: 'http://127.0.0.1:0' },
    hooks: [
      (_, context) => {
        stream = context.proxy.stream(reading, { maxMessages: 2 })
        return { close() {} }
      },
    ],
  })
  const device = await connectDevice(proxy)
  for (const n of '12345') await device.publish('sensors/x', n, { qos: 1 })
  expect([stream.dropped, await metric(proxy, 'mproxy_stream_dropped_total')]).toEqual([3, 3])
  const items = rest(stream)
  await proxy.close()
  expect(await items).toEqual([1, 2])
})

test('the buffer is bounded in bytes, and reading makes room', async () => {
  const { kit, device } = await deviceThrough([])
  const stream = kit.stream('a', { maxBytes: 250 })
  for (const letter of 'abc') await device.publish('a', letter.repeat(100))
  await stream.next()
  await device.publish('a', 'd'.repeat(100))
  await kit.close()
  expect([await rest(stream, ({ data }) => data.toString()[0]), stream.dropped]).toEqual([['b', 'd'], 1])
})

test('tenants’ topics come as devices see them, with the hooks’ rewrites', async () => {
  const rewrite = { authPublish: (_, message) => void Object.assign(message, { topic: `sensors/${message.topic}` }) }
  const kit = await kitWith(rewrite, { tenants: { exempt: ['backend'] } })
  const streams = [{}, { tenant: 'acme' }, { tenant: null }].map((options) => kit.stream(reading, options))
  for (const username of ['acme', 'other', 'backend']) await (await kit.connect({ username })).publish(username, 1)
  await kit.close()
  expect(await Promise.all(streams.map((stream) => rest(stream, ({ message }) => message.topic)))).toEqual([
    ['sensors/acme', 'sensors/other', 'sensors/backend'],
    ['sensors/acme'],
    ['sensors/backend'],
  ])
})

test('order holds under an async schema, and one that throws does not end the stream', async () => {
  const validate = async (value) => {
    if (value === 2) throw new Error('broken')
    for (let turns = value === 1 ? 50 : 0; turns > 0; turns--) await null
    return { value }
  }
  const { kit, device } = await deviceThrough([])
  const stream = kit.stream(topic('n', { '~standard': { validate } }), { clears: true })
  for (const n of [1, 2, 3, '']) await device.publish('n', n, { retain: true })
  await kit.close()
  expect(await rest(stream)).toEqual([1, 3, undefined])
  expect(kit.logs).toMatchObject([{ msg: 'the schema of a stream failed', error: 'Error: broken' }])
})

test('a message that comes while the reader is busy is not left waiting, and readers do not share bytes', async () => {
  const { kit, device } = await deviceThrough([])
  const [first, second] = [kit.stream('a'), kit.stream('a')]
  await device.publish('a', 'one')
  ;(await first.next()).value.data.fill('x')
  await device.publish('a', 'two')
  expect(`${(await first.next()).value.data} ${(await second.next()).value.data}`).toBe('two one')
})

test('abort and break end it, and the chain is watched only while one is open', async () => {
  const { config } = loadConfig({ values: {} })
  const observed = []
  const { messaging } = createMessaging({ config, broker: config.broker, observe: (hook) => observed.push(hook) })
  expect(await rest(messaging.stream('a', { signal: AbortSignal.abort() }))).toEqual([])
  expect(() => messaging.stream('a', { maxMessages: 0 })).toThrow('maxMessages')
  expect(() => messaging.stream('a', { tenants: 'acme' })).toThrow('unknown stream option')
  expect(observed).toEqual([])

  const controller = new AbortController()
  const waiting = rest(messaging.stream('b', { signal: controller.signal }))
  const [broken, unread] = [messaging.stream('a'), messaging.stream('a', { signal: controller.signal })]
  observed[0].onPublish({}, { topic: 'a', payload: Buffer.from('x'), properties: {}, size: 1 })
  controller.abort()
  expect([await waiting, await rest(unread), observed.length]).toEqual([[], [], 1])
  for await (const _ of broken) break
  expect(observed).toEqual([expect.anything(), undefined])
})
