import { createHash } from 'node:crypto'
import { PublishError, topic } from 'mproxy'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { z } from 'zod'
import { connectDevice, scriptedBroker } from '../support/endpoint.ts'
import * as frames from '../support/frames.ts'
import { startMosquitto } from '../support/mosquitto.ts'
import { needs } from '../support/programs.ts'
import { testProxy } from '../support/proxy.ts'
import { kitWith, lines } from './kit.ts'

const status = topic('devices/:id/status', z.object({ online: z.boolean() }))
const codeOf = (publishing) =>
  publishing.then(
    () => 'sent',
    ({ code }) => code,
  )
const silent = () => undefined
const raw = (...bytes) => Buffer.from(bytes)

async function behind(answers, broker = {}) {
  const scripted = await scriptedBroker(answers)
  return { scripted, proxy: await testProxy({ broker: { url: scripted.url, ...broker } }) }
}

describe('with real brokers', () => {
  test('the embedded broker gets typed and plain messages at each QoS, in order', async () => {
    const proxy = await testProxy()
    await proxy.publish(status, {
      params: { id: 'a' },
      data: { online: true },
      retain: true,
      properties: { contentType: 'x' },
    })
    const device = await connectDevice(proxy)
    await device.subscribe('#')
    expect(await device.next('publish')).toMatchObject({
      topic: 'devices/a/status',
      text: '{"online":true}',
      retain: true,
    })
    const numbers = Array.from({ length: 90 }, (_, n) => String(n))
    await Promise.all(numbers.map((n) => proxy.publish('n', n, { qos: Math.floor(n / 30) })))
    for (const n of numbers) expect((await device.next('publish')).text).toBe(n)
  })

  needs('mosquitto')(
    'Mosquitto gets properties, a burst at QoS 2 and large payloads, over TCP and WebSocket',
    async () => {
      const mosquitto = await startMosquitto({ websocket: true })
      const device = await connectDevice(mosquitto, { version: 5 })
      await device.subscribe('#')
      for (const url of [mosquitto.url, mosquitto.wsUrl]) {
        const proxy = await testProxy({ broker: { url } })
        const properties = { userProperties: { k: ['1', '2'] }, correlationData: Buffer.from('c'), responseTopic: 'r' }
        await proxy.publish('a', 'b', { properties })
        expect((await device.next('publish')).properties).toEqual(properties)
        await Promise.all(Array.from({ length: 100 }, (_, n) => proxy.publish('n', String(n), { qos: 2 })))
        for (let n = 0; n < 100; n++) expect((await device.next('publish')).text).toBe(String(n))
        await Promise.all([0, 0, 1].map((qos) => proxy.publish('big', Buffer.alloc(300_000), { qos })))
        for (let n = 0; n < 3; n++) expect((await device.next('publish')).payload).toHaveLength(300_000)
      }
    },
  )

  needs('mosquitto')('Mosquitto’s refusals reject, and other credentials can be given', async () => {
    const settings = ['allow_anonymous false', 'password_file passwd', 'acl_file acl', 'max_packet_size 1000']
    const salt = Buffer.alloc(12, 1)
    const hash = createHash('sha512').update('secret').update(salt).digest('base64')
    const files = { passwd: `writer:$6$${salt.toString('base64')}$${hash}\n`, acl: 'user writer\ntopic write ok\n' }
    const proxy = await testProxy({ broker: { url: (await startMosquitto({ settings, files })).url } })
    const credentials = { username: 'writer', password: 'secret' }
    const error = await proxy.publish('ok', '').catch((caught) => caught)
    expect(error).toBeInstanceOf(PublishError)
    expect(error).toMatchObject({ code: 'refused', reasonCode: 0x87 })
    for (const qos of [1, 2]) {
      await expect(proxy.publish('other', '', { credentials, qos })).rejects.toMatchObject({
        code: 'refused',
        reasonCode: 0x87,
      })
    }
    for (const qos of [0, 1])
      expect(await codeOf(proxy.publish('ok', Buffer.alloc(2000), { credentials, qos }))).toBe('refused')
    expect(await codeOf(proxy.publish('ok', '', { credentials }))).toBe('sent')
  })
})

describe('the connection', () => {
  test('is made at the first publish, with the broker’s credentials, and a close sends what is queued', async () => {
    const { scripted, proxy } = await behind({}, { username: 'proxy', password: 'secret' })
    expect(scripted.connections).toEqual([])
    const sent = codeOf(proxy.publish('a', 'b'))
    await proxy.close()
    const packets = await (await scripted.next()).rest()
    expect(packets).toMatchObject([
      { username: 'proxy', password: Buffer.from('secret') },
      { text: 'b', qos: 1 },
      { cmd: 'disconnect' },
    ])
    expect([await sent, await codeOf(proxy.publish('a', 'b'))]).toEqual(['sent', 'closed'])
  })

  test.each(['refuses', 'hangs up on'])('falls back to MQTT 3.1.1 where the broker %s MQTT 5', async (manner) => {
    const { scripted, proxy } = await behind({
      connect(_, version) {
        if (version === 4) return frames.connack({ version })
        scripted.connections.at(-1).socket.end(manner === 'refuses' ? raw(0x20, 2, 0, 1) : '')
      },
    })
    await proxy.publish('a', 'b', { properties: { contentType: 'x' } })
    expect(scripted.connections.map(({ version }) => version)).toEqual([5, 4])
    expect(await scripted.connections[1].next('publish')).toMatchObject({ text: 'b' })
  })

  test('resolves on the acknowledgement, and keeps to the Receive Maximum', async () => {
    const { scripted, proxy } = await behind({ connect: () => raw(0x20, 6, 0, 0, 3, 0x21, 0, 1), publish: silent })
    const done = []
    const sending = ['1', '2'].map((n) => proxy.publish('a', n).then(() => done.push(n)))
    const broker = await scripted.next()
    const first = await broker.next('publish')
    await proxy.publish('a', '', { timeout: '30ms' }).catch(silent)
    expect([done, broker.packets.length]).toEqual([[], 2])
    broker.send(frames.puback(first.messageId))
    broker.send(frames.puback((await broker.next('publish')).messageId))
    await Promise.all(sending)
    expect(done).toEqual(['1', '2'])
  })

  test('is made again after a loss, in MQTT 5 still: QoS 1 goes again in order, and QoS 2 rejects', async () => {
    const { scripted, proxy } = await behind({
      connect(_, version) {
        const attempt = scripted.connections.length
        if (attempt === 2) scripted.connections[1].socket.destroy()
        else return attempt === 3 ? raw(0x20, 3, 0, 0x88, 0) : frames.connack({ version })
      },
      publish({ text, messageId }) {
        if (scripted.connections.length > 1) return frames.puback(messageId)
        if (text === '2') scripted.connections[0].socket.destroy()
      },
    })
    const codes = [1, 2, 1].map((qos, n) => codeOf(proxy.publish('a', String(n), { qos })))
    expect(await Promise.all(codes)).toEqual(['sent', 'connection-lost', 'sent'])
    expect(scripted.connections[3].packets).toMatchObject([{ protocolVersion: 5 }, { text: '0' }, { text: '2' }])
  })

  test('a message that breaks the connection each time is given up, and the others arrive', async () => {
    const { scripted, proxy } = await behind({
      publish({ text, messageId }) {
        const { socket } = scripted.connections.at(-1)
        if (text === 'poison') socket.destroy()
        else return frames.puback(messageId)
      },
    })
    expect(await Promise.all(['poison', 'a', 'b'].map((text) => codeOf(proxy.publish('a', text))))).toEqual([
      'connection-lost',
      'sent',
      'sent',
    ])
  })

  test('one that acknowledges nothing is replaced', async () => {
    const answer = ({ messageId }) => scripted.connections.length > 1 && frames.puback(messageId)
    const { scripted, proxy } = await behind({ publish: answer })
    await proxy.publish('a', '', { qos: 0 })
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
    onTestFinished(() => vi.useRealTimers())
    const sent = codeOf(proxy.publish('a', '', { timeout: '1m' }))
    vi.advanceTimersByTime(30_000).useRealTimers()
    expect([await sent, scripted.connections.length]).toEqual(['sent', 2])
  })

  test('while the broker is unavailable, the queue and the wait are bounded, and what gave up is never sent', async () => {
    let up = false
    const { scripted, proxy } = await behind({ connect: () => raw(0x20, 3, 0, up ? 0 : 0x88, 0) })
    const lasting = codeOf(proxy.publish('a', 'lasting', { timeout: '1m' }))
    await expect.poll(() => scripted.connections.length).toBeGreaterThan(1)
    await expect(proxy.publish('a', '', { timeout: '10ms' })).rejects.toMatchObject({
      code: 'timeout',
      message: expect.stringContaining('0x88'),
    })
    for (const [count, size] of [
      [9999, 0],
      [3, 10 * 2 ** 20],
    ]) {
      const controller = new AbortController()
      const { signal } = controller
      const held = Array.from({ length: count }, () => codeOf(proxy.publish('a', Buffer.alloc(size), { signal })))
      expect(await codeOf(proxy.publish('a', Buffer.alloc(size)))).toBe('queue-full')
      controller.abort('enough')
      expect(new Set(await Promise.all(held))).toEqual(new Set(['aborted']))
    }
    up = true
    expect(await lasting).toBe('sent')
    expect(scripted.connections.at(-1).packets).toMatchObject([{ cmd: 'connect' }, { text: 'lasting' }])
  })

  test('a close does not wait for ever for a broker that says nothing', async () => {
    const { scripted, proxy } = await behind({ connect: silent })
    const sent = codeOf(proxy.publish('a', 'b'))
    const broker = await scripted.next()
    await proxy.close()
    await broker.closed
    expect([await sent, scripted.connections.length]).toEqual(['closed', 1])
  })

  test('many credentials take turns at a bounded number of connections', async () => {
    const { proxy } = await behind()
    const as = (n) => codeOf(proxy.publish('a', '', { credentials: { username: `user-${n}` } }))
    expect((await Promise.all(Array.from({ length: 17 }, (_, n) => as(n)))).slice(15)).toEqual(['sent', 'queue-full'])
    expect(await as(16)).toBe('sent')
  })
})

describe('what is published', () => {
  test('with tenants on, it needs a valid tenant, whose prefix goes on the topic and the response topic', async () => {
    const kit = await kitWith([], { tenants: { prefix: 't/${tenant}/', exempt: [{ tenant: 'acme' }] } })
    for (const tenant of [undefined, '', 'a/b', '+', 'a.b', 5])
      expect(await codeOf(kit.publish('a', '', { tenant }))).toBe('bad-tenant')
    expect(await codeOf(kit.publish('$SYS/a', '', { tenant: 'acme' }))).toBe('bad-topic')
    for (const tenant of ['acme', null]) await kit.publish('a', '', { tenant, properties: { responseTopic: 'r' } })
    expect(kit.published.map(({ topic, properties }) => [topic, properties.responseTopic])).toEqual([
      ['t/acme/a', 't/acme/r'],
      ['a', 'r'],
    ])
  })

  test('broker.kind holds', async () => {
    const kit = await kitWith([], { broker: { kind: 'nats' } })
    await expect(kit.publish('a.b', '')).rejects.toMatchObject({
      code: 'bad-topic',
      message: expect.stringContaining('NATS'),
    })
    expect([await codeOf(kit.publish('a', '', { qos: 2 })), await codeOf(kit.publish('a', ''))]).toEqual([
      'bad-option',
      'sent',
    ])
  })

  test.each([
    ['bad-topic', 'a/+', ''],
    ['bad-topic', undefined, ''],
    ['bad-topic', 'a', '', { properties: { responseTopic: '#' } }],
    ['bad-payload', 'a', { an: 'object' }],
    ['bad-payload', status, { params: { id: 'a' }, data: { online: 1 } }],
    ['bad-param', status, { params: { id: '../b' }, data: { online: true } }],
    ['bad-option', status, 'bytes'],
    ['bad-option', 'a', '', { qos: 3 }],
    ['bad-option', 'a', '', { retained: true }],
    ['bad-option', 'a', '', { timeout: 5 }],
    ['bad-option', 'a', '', { properties: { topicAlias: 1 } }],
    ['bad-option', 'a', '', { credentials: {} }],
    ['aborted', 'a', '', { signal: AbortSignal.abort() }],
  ])('%s rejects, and sends nothing (%#)', async (code, ...args) => {
    const kit = await kitWith([])
    expect([await codeOf(kit.publish(...args)), kit.published]).toEqual([code, []])
  })

  test('is a copy, may have an async schema, and passes no hook', async () => {
    const kit = await kitWith({ authPublish: () => false })
    const bytes = Buffer.from('one')
    const sent = kit.publish('a', bytes)
    bytes.fill('x')
    await Promise.all([
      sent,
      kit.publish(
        topic(
          'b',
          z.number().refine(async () => true),
        ),
        { data: 2 },
      ),
    ])
    expect(lines(kit.published)).toEqual(['a one', 'b 2'])
  })
})
