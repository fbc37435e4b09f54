import { describe, expect, test } from 'vitest'
import { deny } from '../../src/index.ts'
import { MOST_WAITING } from '../../src/transport/downgrade/deliveries.ts'
import { DISCARD } from '../../src/transport/downgrade/discard.ts'
import { FILTERS_PER_TURN } from '../../src/transport/downgrade/subscriptions.ts'
import { connectDevice, dial, scriptedBroker } from '../support/endpoint.ts'
import * as frames from '../support/frames.ts'
import { startMosquitto } from '../support/mosquitto.ts'
import { mqttClient } from '../support/mqtt-js.ts'
import { run } from '../support/programs.ts'
import { testProxy } from '../support/proxy.ts'
import { closed, dialing, record, shorten } from './harness.ts'

const { property } = frames
const five = (proxy, options = {}) => connectDevice(proxy, { version: 5, ...options })
const KEPT = [property.sessionExpiry(3600)]
const NO_LOCAL = 0x04
const IF_NEW = 0x10
const NEVER = 0x20
const texts = (packets) => packets.map(({ text }) => text)

async function leave(device, packet = frames.disconnect()) {
  device.send(packet)
  await device.closed
}

describe.for(['embedded', 'Mosquitto'])('MQTT 5 on %s as a 3.1.1 broker', (name) => {
  async function start(config = {}) {
    const broker = name === 'embedded' ? { url: name } : { url: (await startMosquitto()).url, version: '3.1.1' }
    const proxy = await testProxy({ broker, ...config })
    return { proxy, url: proxy.listeners[0].url }
  }

  test('MQTT.js exchanges messages with a 3.1.1 client at each QoS, small and large', async () => {
    const versions = []
    const { url } = await start({ hooks: [{ onConnect: ({ version }) => versions.push(version) }] })
    const modern = await mqttClient(url, { protocolVersion: 5 })
    const old = await mqttClient(url)
    for (const client of [modern, old]) await client.subscribeAsync('t', { qos: 2 })
    const payloads = ['', 'x'.repeat(122), 'y'.repeat(900_000)]
    const properties = { contentType: 'text/plain', userProperties: { a: 'b' } }
    const sent = []
    for (const from of [modern, old]) {
      for (const qos of [0, 1, 2]) {
        for (const payload of payloads) {
          await from.publishAsync('t', payload, from === modern ? { qos, properties } : { qos })
          sent.push([qos, payload])
          await expect.poll(() => modern.inbox.length + old.inbox.length, { interval: 2 }).toBe(2 * sent.length)
        }
      }
    }
    for (const { inbox } of [modern, old]) expect(inbox.map(({ qos, text }) => [qos, text])).toEqual(sent)
    expect(versions).toEqual([5, 4])
  })

  test.for([4, 5])('a persistent session of version %i gets a retained message at QoS 2', async (protocolVersion) => {
    const { proxy, url } = await start()
    await (await mqttClient(url)).publishAsync('t', 'kept', { qos: 2, retain: true })
    const session = { protocolVersion, clientId: 's', clean: false, properties: { sessionExpiryInterval: 60 } }
    const first = await mqttClient(url, session)
    const completed = new Promise((resolve) => first.on('packetsend', ({ cmd }) => cmd === 'pubcomp' && resolve(cmd)))
    await first.subscribeAsync('t', { qos: 2 })
    await completed
    expect(first.inbox).toMatchObject([{ text: 'kept', qos: 2, retain: true }])
    await first.endAsync()

    await (await mqttClient(url)).publishAsync('t', 'queued', { qos: 1, retain: true })
    const second = await five(proxy, { id: 's', clean: false, properties: KEPT })
    expect(await second.next()).toMatchObject({ text: 'queued', retain: false })
  })

  test('a retained, live or queued message has no higher QoS than a wildcard was granted', async () => {
    const { proxy, url } = await start()
    const sender = await mqttClient(url)
    const session = { id: 's', clean: false, properties: KEPT }
    const device = await five(proxy, session)
    await sender.publishAsync('zero/t', 'retained', { qos: 2, retain: true })
    await device.subscribe('zero/#', { qos: 0 })
    expect(await device.next('publish')).toMatchObject({ text: 'retained', qos: 0 })
    await device.subscribe('one/#', { qos: 1 })
    await sender.publishAsync('one/t', 'live', { qos: 2 })
    const live = await device.next('publish')
    expect(live).toMatchObject({ text: 'live', qos: 1 })
    device.send(frames.puback(live.messageId))
    await device.sync()
    await leave(device)
    await sender.publishAsync('one/t', 'queued', { qos: 2 })
    expect(await (await five(proxy, session)).next()).toMatchObject({ text: 'queued', qos: 1 })
  })

  test('a PUBREL for a retained message is sent again when the session resumes', async () => {
    const { proxy, url } = await start()
    await (await mqttClient(url)).publishAsync('t', 'kept', { qos: 2, retain: true })
    const session = { id: 's', clean: false, properties: KEPT }
    const first = await five(proxy, session)
    first.send(frames.subscribe(['t'], { version: 5, qos: 2 }))
    const { messageId } = await first.next('publish')
    first.send(frames.pubrec(messageId))
    await first.next('pubrel')
    await leave(first)
    expect(await (await five(proxy, session)).next()).toMatchObject({ cmd: 'pubrel', messageId })
  })

  test('mosquitto_sub gets what mosquitto_pub retained, and proxy.publish too', async () => {
    const { proxy, url } = await start()
    const common = ['-V', '5', '-h', '127.0.0.1', '-p', new URL(url).port, '-q', '2']
    const user = ['-D', 'publish', 'user-property', 'a', 'b']
    expect((await run('mosquitto_pub', [...common, '-t', 'r/1', '-m', 'one', '-r', ...user])).status).toBe(0)
    await proxy.publish('r/2', 'two', { qos: 1, retain: true, properties: { contentType: 'text/plain' } })
    const { stdout } = await run('mosquitto_sub', [...common, '-t', 'r/#', '-C', '2', '-F', '%r %p'])
    expect(stdout.trim().split('\n').sort()).toEqual(['1 one', '1 two'])
  })

  test.for([
    { clean: true, kept: false },
    { clean: true, kept: true },
    { clean: false, kept: false },
    { clean: false, kept: true },
  ])('Clean Start $clean with a session that is kept: $kept', async ({ clean, kept }) => {
    const { proxy } = await start()
    const sender = await five(proxy)
    await sender.subscribe('will')
    for (const existed of [true, false]) {
      const id = `d${existed}`
      if (existed) {
        const earlier = await five(proxy, { id, clean: false, properties: KEPT })
        await earlier.subscribe('old', { qos: 1 })
        await leave(earlier)
        await sender.publish('old', 'queued', { qos: 1 })
      }
      const device = await five(proxy, { id, clean, properties: kept ? KEPT : [], will: { topic: 'will' } })
      expect(device.connack.sessionPresent).toBe(existed && !clean)
      if (existed && !clean) {
        const queued = await device.next('publish')
        expect(queued.text).toBe('queued')
        device.send(frames.puback(queued.messageId))
      }
      await device.subscribe(id, { qos: 1 })
      expect(await device.sync()).toEqual([])
      await leave(device)
      await sender.publish(id, 'later', { qos: 1 })
      const next = await five(proxy, { id, clean: false, properties: KEPT })
      expect(next.connack.sessionPresent).toBe(kept)
      if (kept) expect((await next.next('publish')).text).toBe('later')
      expect(await next.sync()).toEqual([])
    }
    expect(await sender.sync()).toEqual([])
  })

  test('a DISCONNECT with an expiry of 0 ends the session, and one that is taken over lives on', async () => {
    const { proxy } = await start()
    const resume = (properties = KEPT) => five(proxy, { id: 'd', clean: false, properties })
    await (await resume()).subscribe('t', { qos: 1 })
    const displaced = await resume([])
    const device = await resume()
    await displaced.closed
    expect([device.connack.sessionPresent, await device.sync()]).toEqual([true, []])
    await leave(device, frames.frame(0xe0, [0, 5], property.sessionExpiry(0)))
    expect((await resume()).connack.sessionPresent).toBe(false)
  })

  test('an empty client id gets one assigned, which resumes the session', async () => {
    const { proxy } = await start()
    const device = await five(proxy, { id: '', clean: false, properties: KEPT })
    const id = device.connack.properties.assignedClientIdentifier
    expect(id).toMatch(/^[a-z0-9]{22}$/)
    await device.subscribe('t', { qos: 1 })
    await leave(device)
    expect((await five(proxy, { id, clean: false, properties: KEPT })).connack.sessionPresent).toBe(true)
  })

  test('the will follows a lost connection and DISCONNECT 0x04, and not a normal one', async () => {
    const { proxy } = await start()
    const watcher = await five(proxy)
    await watcher.subscribe('will')
    const willing = (payload) =>
      five(proxy, { password: 'alone', will: { topic: 'will', payload, properties: [property.user('a', 'b')] } })
    await leave(await willing('normal'))
    await leave(await willing('asked'), frames.disconnect(0x04))
    expect((await watcher.next('publish')).text).toBe('asked')
    ;(await willing('lost')).socket.destroy()
    expect((await watcher.next('publish')).text).toBe('lost')
  })

  test('Retain Handling decides which subscriptions get the retained message', async () => {
    const { proxy } = await start()
    const device = await five(proxy)
    await device.publish('a', 'a', { qos: 1, retain: true })
    await device.publish('b', 'b', { qos: 1, retain: true })
    expect(await device.subscribe('a', { qos: NEVER | 1 })).toEqual([1])
    expect(await device.subscribe('b', { qos: IF_NEW })).toEqual([0])
    expect(await device.next('publish')).toMatchObject({ text: 'b', retain: true })
    expect(await device.subscribe('b', { qos: IF_NEW })).toEqual([0])
    await device.publish('a', 'live', { retain: true })
    expect(await device.next('publish')).toMatchObject({ text: 'live', retain: false })
    await device.subscribe('a')
    expect(await device.next('publish')).toMatchObject({ text: 'live', retain: true })
  })

  test('a backlog of QoS 2 messages arrives whole and in order within a Receive Maximum of 1', async () => {
    const { proxy, url } = await start()
    const options = { protocolVersion: 5, clientId: 'd', clean: false }
    const properties = { sessionExpiryInterval: 60, receiveMaximum: 1 }
    const first = await mqttClient(url, { ...options, properties })
    await first.subscribeAsync('t', { qos: 2 })
    await first.endAsync()
    const sender = await mqttClient(url)
    const numbers = Array.from({ length: 30 }, (_, index) => index)
    for (const number of numbers) await sender.publishAsync('t', Buffer.alloc(400_000, number), { qos: 2 })
    const device = await five(proxy, { id: 'd', clean: false, properties: [...KEPT, property.receiveMaximum(1)] })
    for (const number of numbers) {
      const { payload, messageId } = await device.next()
      expect(payload[0]).toBe(number)
      device.send(frames.pubrec(messageId))
      expect(await device.next()).toMatchObject({ cmd: 'pubrel', messageId })
      device.send(frames.pubcomp(messageId))
    }
    expect(await device.sync()).toEqual([])
    await leave(device)
    const rest = await (await five(proxy, { id: 'd', clean: false, properties: KEPT })).sync()
    expect(rest.map(({ cmd, messageId }) => `${cmd} ${messageId}`)).toEqual([])
  })

  test('QoS 2 messages that the device has received are only released when it comes back', async () => {
    const { proxy } = await start()
    const resume = () => five(proxy, { id: 'd', clean: false, properties: KEPT })
    const device = await resume()
    await device.subscribe('t', { qos: 2 })
    const ids = []
    for (const payload of ['a', 'b']) {
      await proxy.publish('t', payload, { qos: 2 })
      device.send(frames.pubrec((await device.next('publish')).messageId))
      ids.push((await device.next('pubrel')).messageId)
    }
    await leave(device)
    const back = await resume()
    expect([await back.next(), await back.next()]).toMatchObject(ids.map((messageId) => ({ cmd: 'pubrel', messageId })))
  })

  test('packets behind the CONNECT are served, tenants stay apart, and a refusal keeps its code', async () => {
    const hook = {
      authConnect(client) {
        client.tenant = client.username
      },
      authPublish: (_, { topic }) => (topic === 'bad' ? deny('no', { code: 'bad-payload' }) : undefined),
    }
    const { proxy } = await start({ hooks: [hook], tenants: {} })
    const other = await five(proxy, { id: '', username: 'other' })
    await other.subscribe('#')
    const device = await dial(proxy, 5)
    device.send(
      frames.connect({ version: 5, id: 'd', username: 'acme', properties: KEPT }),
      frames.subscribe(['#'], { version: 5 }),
      frames.publish('t', 'mine', { version: 5 }),
    )
    expect(await device.next('publish')).toMatchObject({ topic: 't', text: 'mine' })
    expect((await device.publish('bad', '', { qos: 1 })).code).toBe(0x99)
    expect(await other.sync()).toEqual([])
  })
})

async function scripted(connect = {}, { answers, ...more } = {}) {
  const script = await scriptedBroker(answers)
  const proxy = await testProxy({ broker: { url: script.url, version: '3.1.1', ...more } })
  const device = await five(proxy, connect)
  const broker = await script.next()
  if (device.connack.code === 0) broker.connect = await broker.next()
  return { proxy, script, device, broker }
}

describe('what the two sides see', () => {
  test('a 3.1.1 device’s bytes pass as they are', async () => {
    const { proxy, script } = await scripted()
    await connectDevice(proxy, { id: 'old', clean: false })
    expect((await (await script.next()).next()).raw).toEqual(frames.connect({ id: 'old', clean: false }))
  })

  test('the CONNECT is one of 3.1.1, and the CONNACK says what is unavailable', async () => {
    const will = { topic: 'w', payload: 'x', qos: 1, retain: true }
    const connect = { id: 'd', password: 'p', keepAlive: 7, clean: false }
    const { device, broker } = await scripted({
      ...connect,
      will: { ...will, properties: [property.contentType('a')] },
      properties: [...KEPT, property.aliasMaximum(5)],
    })
    expect(broker.connect.raw).toEqual(frames.connect({ ...connect, will, username: '' }))
    expect(device.connack.properties).toEqual({
      sharedSubscriptionAvailable: false,
      subscriptionIdentifiersAvailable: false,
      sessionExpiryInterval: 0xffffffff,
      maximumPacketSize: expect.any(Number),
    })
  })

  test.for([1, 2, 3, 4, 5, 9])('the return code %i becomes a reason code', async (code) => {
    const { device } = await scripted({ properties: KEPT }, { answers: { connect: () => frames.connack({ code }) } })
    expect(device.connack.code).toBe(code > 5 ? 0x80 : [0x84, 0x85, 0x88, 0x86, 0x87][code - 1])
    await device.closed
  })

  test('kind rabbitmq has QoS 1 at most', async () => {
    const { proxy, device } = await scripted({}, { kind: 'rabbitmq' })
    expect(device.connack.properties.maximumQoS).toBe(1)
    expect(await device.subscribe('t', { qos: 2 })).toEqual([1])
    await device.send(frames.publish('t', '', { version: 5, qos: 2 }))
    expect(await device.rest()).toMatchObject([{ cmd: 'disconnect', code: 0x9b }])
    expect((await five(proxy, { will: { topic: 'w', qos: 2 } })).connack.code).toBe(0x9b)
  })

  test('an authentication method, an AUTH and a topic alias are refused with their codes', async () => {
    const { proxy, device } = await scripted()
    expect((await five(proxy, { properties: [property.authMethod('SCRAM-SHA-1')] })).connack.code).toBe(0x8c)
    device.send(frames.auth(0x19))
    expect(await device.rest()).toMatchObject([{ cmd: 'disconnect', code: 0x82 }])
    const aliasing = await five(proxy)
    await aliasing.publish('t', '', { properties: [property.alias(1)] })
    expect(await aliasing.rest()).toMatchObject([{ cmd: 'disconnect', code: 0x94 }])
  })

  test('each filter gets its code, in its place', async () => {
    const subscribe = ({ subscriptions, messageId }) =>
      frames.suback(
        subscriptions.map(({ topic, qos }) => (topic === 'no' ? 0x80 : qos)),
        { id: messageId },
      )
    const { device, broker } = await scripted({}, { answers: { subscribe } })
    expect(await device.subscribe(['a', '$share/g/a', 'no', 'a'], { qos: 0x08 | 1 })).toEqual([1, 0x9e, 0x80, 1])
    expect((await broker.next()).raw).toEqual(frames.subscribe(['a', 'no'], { qos: 1 }))
    expect(await device.subscribe('b', { qos: NO_LOCAL })).toEqual([0x83])
    expect(device.packets.at(-1).properties.reasonString).toMatch(/No Local/)
    expect(await device.subscribe('b', { properties: [property.subscriptionId(1)] })).toEqual([0xa1])
    expect(await device.unsubscribe(['a', 'no', 'b'])).toEqual([0, 0x11, 0x11])
    expect((await broker.next()).cmd).toBe('unsubscribe')
  })

  test('a SUBSCRIBE that takes several turns keeps its place, behind the CONNECT and before the end', async () => {
    const script = await scriptedBroker()
    const seen = record(await (await dialing({ url: script.url, version: '3.1.1' })).dial())
    const filters = Array.from({ length: 3 * FILTERS_PER_TURN }, (_, index) => `t/${index}`)
    const both = (version) => [frames.subscribe(filters, { version }), frames.publish('t', '', { version })]
    expect(seen.link.write([frames.connect({ version: 5, id: 'd' }), ...both(5)])).toBe(false)
    await expect.poll(() => seen.events).toContain('drain')
    expect(seen.link.write([frames.unsubscribe(filters, { version: 5 }), ...both(5)])).toBe(false)
    seen.link.end()
    const arrived = await (await script.next()).rest()
    expect(arrived.slice(1).map(({ raw }) => raw)).toEqual([...both(4), frames.unsubscribe(filters), ...both(4)])
    await closed(seen)
  })

  test('Receive Maximum holds back QoS 1 and nothing else, and a repeat is not passed on', async () => {
    const { device, broker } = await scripted({ properties: [property.receiveMaximum(2)] })
    broker.send(...[1, 2, 3].map((id) => frames.publish('t', `${id}`, { qos: 1, id })), frames.publish('t', 'zero'))
    broker.send(...[2, 3].map((id) => frames.publish('t', `${id}`, { qos: 1, id, dup: true })))
    expect(texts(await device.sync())).toEqual(['1', '2', 'zero'])
    device.send(frames.puback(1, 0x80), frames.puback(2))
    expect(texts(await device.sync())).toEqual(['3'])
    expect((await broker.next('puback')).raw).toEqual(frames.puback(1))
  })

  test('the broker is not read while too much waits for the device, and is read again after', async () => {
    const { device, broker } = await scripted({ properties: [property.receiveMaximum(1)] })
    const size = 2 ** 19
    const count = MOST_WAITING / size + 4
    for (let id = 1; id <= count; id++) broker.send(frames.publish('t', Buffer.alloc(size), { qos: 1, id }))
    broker.send(frames.publish('last'))
    const order = []
    while (order.length <= count) {
      const { messageId } = await device.next()
      order.push(messageId)
      if (messageId) device.send(frames.puback(messageId))
    }
    expect(order.indexOf(undefined)).toBeGreaterThan(2)
    expect(order.filter(Boolean)).toEqual(Array.from({ length: count }, (_, index) => index + 1))
  })

  test('a message over Maximum Packet Size, or one that the device refuses, is settled with the broker in order', async () => {
    const fits = frames.publish('t', 'x'.repeat(50), { version: 5, qos: 1, id: 1 })
    const { device, broker } = await scripted({ properties: [property.maximumPacketSize(fits.length)] })
    broker.send(
      frames.publish('t', 'x'.repeat(50), { qos: 1, id: 1 }),
      frames.publish('t', 'x'.repeat(51), { qos: 1, id: 2 }),
      frames.publish('t', 'x'.repeat(51), { qos: 2, id: 3 }),
      frames.publish('t', 'refused', { qos: 2, id: 4 }),
    )
    expect((await device.sync()).map(({ messageId }) => messageId)).toEqual([1, 4])
    device.send(frames.puback(1), frames.pubrec(4, 0x80))
    await expect
      .poll(() => broker.unread.slice(1).map(({ cmd, messageId }) => `${cmd} ${messageId}`))
      .toEqual(['puback 1', 'puback 2', 'pubrec 3', 'pubrec 4', 'pubcomp 3', 'pubcomp 4'])
    expect(await device.sync()).toEqual([])
  })

  test('a broker that breaks the protocol ends only that connection', async () => {
    const { proxy, device, broker } = await scripted()
    broker.send(frames.frame(0x32, [0, 9, 1]))
    await Promise.all([device.closed, broker.closed])
    expect((await five(proxy)).connack.code).toBe(0)
  })
})

describe('a second connection to the broker', () => {
  const answering = (...answers) => ({ connect: () => answers.shift() })

  test('that gets no answer makes the broker unavailable, and leaves no connection', async () => {
    const script = await scriptedBroker(answering(frames.connack()))
    const limits = { connectTimeout: '300ms' }
    const proxy = await testProxy({ broker: { url: script.url, version: '3.1.1' }, limits })
    expect((await five(proxy, { properties: KEPT, will: { topic: 'w' } })).connack.code).toBe(0x88)
    const seen = await Promise.all(script.connections.map((end) => end.rest()))
    expect(seen).toMatchObject([
      [{ clean: true }, { cmd: 'disconnect' }],
      [{ clean: false, will: { topic: 'w' } }, { cmd: 'disconnect' }],
    ])
    expect(seen[0][0].will).toBeUndefined()
  })

  test('that is to discard a session is given up in time', async () => {
    shorten(DISCARD, { timeout: 100 })
    const answers = answering(frames.connack({ sessionPresent: true }))
    const { script, device } = await scripted({ clean: false }, { answers })
    await leave(device)
    expect(await (await script.next()).rest()).toMatchObject([{ cmd: 'connect', clean: true }])
  })

  test('is not made where the broker closed first, since the device may be connected elsewhere', async () => {
    const answers = answering(frames.connack({ sessionPresent: true }))
    const { proxy, script, device, broker } = await scripted({ clean: false }, { answers })
    broker.socket.end()
    await device.closed
    await proxy.close()
    expect(script.connections).toHaveLength(1)
  })
})
