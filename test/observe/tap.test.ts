import { PassThrough, Writable } from 'node:stream'
import { pino } from 'pino'
import { describe, expect, test, vi } from 'vitest'
import { deny } from '../../src/index.ts'
import { Selection } from '../../src/observe/events/selection.ts'
import { Feed } from '../../src/observe/tap/feed.ts'
import { TapHub } from '../../src/observe/tap/hub.ts'
import { encodePacket } from '../../src/tools/pcap/packets.ts'
import { connectDevice, dial, scriptedBroker } from '../support/endpoint.ts'
import * as frames from '../support/frames.ts'
import { adminProxy, api, fileWith, readAll, watch } from '../support/inspect.ts'

const { property } = frames
const ofType = (events, wanted) => events.filter(({ type }) => type === wanted)
const total = (events) => events.reduce((sum, { missed = 1 }) => sum + missed, 0)

async function scripted(options = {}, answers = {}) {
  const broker = await scriptedBroker(answers)
  return { broker, proxy: await adminProxy({ broker: { url: broker.url }, ...options }) }
}

test.each([3, 4, 5])('every packet of version %i is an event that reads back as the same bytes', async (version) => {
  const { proxy, broker } = await scripted()
  const tap = await watch(proxy)
  const properties = [
    property.user('a', '1'),
    property.user('b', '2'),
    property.user('a', ''),
    property.correlationData([0, 255]),
  ]
  const will = { topic: 'gone', payload: [1, 2], qos: 1, retain: true, properties: [property.contentType('x')] }
  const sent = [
    frames.connect({ version, id: 'pump', username: 'ann', will, properties: [property.sessionExpiry(9)] }),
    frames.subscribe(['a/+', '$share/g/b'], {
      version,
      qos: version === 5 ? 0x2d : 1,
      properties: [property.subscriptionId(300)],
    }),
    frames.publish('a/é', '\ufeff{"t":"\u202e"}\r\n', { version, qos: 1, id: 2, retain: true, properties }),
    frames.publish('a/2', [0xff, 0, 0x80], { version, qos: 2, id: 3, dup: true }),
    frames.pubrel(3),
    frames.unsubscribe(['a/+'], { version, id: 4 }),
    frames.pingreq,
  ]
  const device = await dial(proxy, version)
  for (const bytes of sent) {
    device.send(bytes)
    await device.next()
  }
  ;(await broker.next()).send(frames.publish('a/3', '', { version, properties: [1, 2].map(property.subscriptionId) }))
  await device.next()
  sent.push(frames.disconnect())
  device.send(sent.at(-1))
  await device.closed
  await tap.stop()

  const { events, stderr } = await readAll(fileWith(`${tap.raw.join('\n')}\n`))
  const bytesGoing = (way) => events.filter(({ direction }) => direction === way).map(encodePacket)
  expect(bytesGoing('up')).toEqual(sent)
  expect(bytesGoing('down')).toEqual(device.packets.map(({ raw }) => raw))
  expect(events).toEqual(tap.lines().slice(1, -1))
  expect(events.at(-1)).toMatchObject({
    type: 'closed',
    cause: 'client',
    client: { id: 'pump', username: 'ann', version },
  })
  expect(tap.raw.join('')).not.toMatch(/[\p{Cc}\p{Cf}]/u)
  expect(stderr).toBe('')
})

test('a rewrite has both sides, a refusal its rule, and an alias its topic', async () => {
  const acl = {
    rules: [
      { allow: 'all', topics: ['#'] },
      { id: 'hush', deny: 'all', topics: ['secret/#'] },
    ],
  }
  const authPublish = (_, message) => {
    message.payload = 'new'
  }
  const connect = () => frames.connack({ version: 5, properties: [property.aliasMaximum(5)] })
  const { proxy, broker } = await scripted({ acl, tenants: {}, hooks: [{ authPublish }] }, { connect })
  const tap = await watch(proxy)
  const device = await connectDevice(proxy, { version: 5, id: 'x', username: 'acme', will: { topic: 'secret/w' } })
  await device.subscribe(['a', 'secret/#'])
  await device.publish('a', [0xff], { properties: [property.alias(1)] })
  await device.publish('', 'old', { properties: [property.alias(1)] })
  await device.publish('secret/x', 'psst', { qos: 1 })
  ;(await broker.next()).send(
    ...['tenants/other/a', 'tenants/acme/a'].map((topic) => frames.publish(topic, 'd', { version: 5 })),
  )
  await device.next('publish')
  const events = await tap.stop()

  expect(events[0]).toMatchObject({
    ...{ clientId: 'x', will: { topic: 'secret/w' }, client: { id: 'x', tenant: 'acme' } },
    ...{ broker: { clientId: 'acme:x', will: null }, denials: [{ action: 'will', rule: 'hush' }] },
  })
  expect(ofType(events, 'subscribe')).toMatchObject([
    { broker: { filters: [{ filter: 'tenants/acme/a' }] }, denials: [{ topic: 'secret/#', by: 'acl' }] },
  ])
  expect(ofType(events, 'publish')).toMatchObject([
    { topic: 'a', payload: '/w==', encoding: 'base64', broker: { topic: 'tenants/acme/a', payload: 'new' } },
    { topic: 'a', payload: 'old', outcome: 'changed' },
    { topic: 'secret/x', payload: 'psst', outcome: 'dropped', denials: [{ rule: 'hush' }] },
    { topic: '', direction: 'down', outcome: 'dropped', broker: { topic: 'tenants/other/a' } },
    { topic: 'a', direction: 'down', broker: { topic: 'tenants/acme/a' } },
  ])
  expect(ofType(events, 'puback')).toMatchObject([{ outcome: 'made', code: 0x87 }])
  expect((await readAll(fileWith(tap.raw.join('\n')))).events).toEqual(events)
})

test('no credential is in any event', async () => {
  const authConnect = (client) => {
    const copy = `is ${client.password}`
    Object.assign(client.attributes, { role: 'sensor', org: { id: 7 }, copy, apiKey: 'HUSH', unnamed: 'HUSH' })
    if (client.id === 'refused') return deny('no')
  }
  const topics = ['${attributes.role}/${attributes.org.id}', '${attributes.apiKey}']
  const secrets = [property.authMethod('SCRAM'), property.authData('HUSH-data'), property.user('X-Token', 'HUSH')]
  const broker = await scriptedBroker({ connect: () => frames.connack({ version: 5, properties: secrets }) })
  const proxy = await adminProxy({
    broker: { url: broker.url, username: 'HUSH-user', password: 'HUSH-upstream' },
    acl: { rules: [{ allow: 'all', topics }] },
    hooks: [{ authConnect }],
  })
  const tap = await watch(proxy, { attributes: 'copy' })
  const login = { version: 5, password: 'HUSH-password', properties: [...secrets, property.user('site', 'north')] }
  const device = await connectDevice(proxy, login)
  await connectDevice(proxy, { ...login, id: 'refused' })
  device.send(frames.auth(0x19, ...secrets))
  await device.sync()
  const events = await tap.stop()

  expect(tap.raw.join('\n')).not.toMatch(/HUSH|SFVTS/)
  expect(tap.lines()[0].attributes).toEqual(['role', 'org.id', 'copy'])
  expect(events[0].client.attributes).toEqual({ role: 'sensor', 'org.id': 7, copy: {} })
  expect(events[0]).toMatchObject({
    hasPassword: true,
    properties: {
      userProperties: [
        ['X-Token', '[withheld]'],
        ['site', 'north'],
      ],
    },
  })
  expect(ofType(events, 'auth')).toMatchObject([{ code: 0x19, properties: { authenticationMethod: 'SCRAM' } }])
})

test('credentials are withheld in a will and in every packet but PUBLISH', async () => {
  const { proxy } = await scripted()
  const tap = await watch(proxy)
  const properties = [property.user('password', 'HUSH'), property.user('note', 'HUSH-password')]
  const will = { topic: 'w', properties }
  const device = await connectDevice(proxy, { version: 5, password: 'HUSH-password', will })
  device.send(
    frames.subscribe(['a'], { version: 5, properties }),
    frames.frame(0xa2, frames.u16(2), [frames.bytes(...properties).length], ...properties, frames.str('a')),
    frames.publish('a', '', { version: 5, properties }),
  )
  await device.sync()
  const events = [...(await tap.stop()), ...(await (await watch(proxy)).stop())]
  const detail = await api(proxy, `clients/${events[0].client.connection}`)
  const typesWith = (text) => events.filter((event) => JSON.stringify(event).includes(text)).map(({ type }) => type)
  expect(typesWith('HUSH')).toEqual(['publish'])
  expect(typesWith('[withheld]')).toEqual(['connect', 'subscribe', 'unsubscribe', 'present'])
  expect(detail.body.will.properties.userProperties.map(([, value]) => value)).toEqual(['[withheld]', '[withheld]'])
})

test('`denied` takes the end of a connection that broke the protocol, and no other end', async () => {
  const { proxy } = await scripted()
  const tap = await watch(proxy, { denied: true })
  for (const last of [frames.disconnect(), frames.publish('a/#', '')]) {
    const device = await connectDevice(proxy)
    device.send(last)
    await device.closed
  }
  const events = await tap.stop()
  expect(events).toMatchObject([{ type: 'closed', cause: 'protocol' }])
  const takes = (cause) => new Selection({ denied: true }).takes({ ...events[0], cause })
  expect([takes('protocol'), takes('client')]).toEqual([true, false])
})

test('a late watcher is told of a session that was resumed', async () => {
  const { proxy } = await scripted({}, { connect: () => frames.connack({ sessionPresent: true }) })
  await connectDevice(proxy)
  const tap = await watch(proxy)
  await tap.stop()
  const { events } = await readAll(fileWith(tap.raw.join('\n')))
  expect(events).toMatchObject([{ type: 'present', sessionPresent: true }])
})

test('a late watcher is told who is there, before their packets', async () => {
  const grants = [{ permission: 'allow', action: 'all', topics: ['#'] }]
  const { proxy } = await scripted({ hooks: [{ authConnect: (client) => void Object.assign(client, { grants }) }] })
  const devices = await Promise.all(Array.from({ length: 210 }, () => connectDevice(proxy)))
  const last = await connectDevice(proxy, { id: 'last', will: { topic: 'gone', qos: 1 } })
  await last.subscribe('$share/g/a/#', { qos: 1 })
  const tap = await watch(proxy)
  await last.sync()
  await expect.poll(() => ofType(tap.lines(), 'present').length).toBe(devices.length + 1)
  expect((await tap.stop()).filter(({ client }) => client.id === 'last')).toMatchObject([
    { type: 'present', subscriptions: [{ filter: '$share/g/a/#', qos: 1 }], will: { topic: 'gone', qos: 1 }, grants },
    { type: 'pingreq' },
    { type: 'pingresp' },
  ])
})

test('the proxy’s filters choose what those of `show` do', async () => {
  const acl = { rules: [{ allow: 'all', topics: ['a/#', 'b/#'] }] }
  const { proxy } = await scripted({ acl, tenants: { match: '@(.+)' } })
  const cases = [
    [{ topic: 'a/+' }, 4],
    [{ topic: 'tenants/two/#' }, 3],
    [{ denied: true }, 2],
    [{ denied: true, tenant: 'one', topic: 'c' }, 1],
    [{ clientId: '*-2', types: ['publish', 'closed'] }, 4],
    [{ username: 'u@one' }, 10],
  ]
  const [all, ...taps] = await Promise.all([[{}], ...cases].map(([filter]) => watch(proxy, filter)))
  for (const [id, username] of [
    ['d-1', 'u@one'],
    ['d-2', 'u@two'],
  ]) {
    const device = await connectDevice(proxy, { id, username })
    await device.subscribe('a/#')
    for (const topic of ['a/1', 'b/1', 'c']) await device.publish(topic, '', { qos: Number(topic === 'c') })
    device.send(frames.disconnect())
    await device.closed
  }
  const untimed = (events) => events.map((event) => ({ ...event, time: 0 }))
  const events = untimed(await all.stop())
  for (const [at, [filter, count]] of cases.entries()) {
    const chosen = untimed(await taps[at].stop())
    expect([filter, chosen.length]).toEqual([filter, count])
    expect(chosen).toEqual(events.filter((event) => new Selection(filter).takes(event)))
  }
})

describe('bounds', () => {
  test('a watcher that does not read holds up no device, and is told how much it missed', async () => {
    const { proxy } = await scripted({ hooks: [{ authPublish: () => false }] })
    const device = await connectDevice(proxy)
    const tap = await watch(proxy, { types: 'publish' })
    tap.response.pause()
    for (let sent = 0; sent < 80; sent++) await device.publish('a', Buffer.alloc(500_000), { qos: 1 })
    const events = await tap.stop()
    expect(ofType(events, 'gap')).toMatchObject([{ cause: 'slow' }])
    expect(total(events)).toBe(80)
  })

  test('a payload beyond the backlog is cut, and costs no event behind it', async () => {
    const refuseLarge = { authPublish: (_, { size }) => size < 100 }
    const { proxy } = await scripted({ limits: { maxPacketSize: '20MiB' }, hooks: [refuseLarge] })
    const device = await connectDevice(proxy)
    const tap = await watch(proxy, { types: 'publish' })
    tap.response.pause()
    await device.publish('large', Buffer.alloc(17 * 2 ** 20), { qos: 1 })
    await device.publish('small', 'x', { qos: 1 })
    const [large, small] = await tap.stop()
    expect([Buffer.byteLength(large.payload, 'base64'), large.payloadSize]).toEqual([16 * 2 ** 20, 17 * 2 ** 20])
    expect(small.topic).toBe('small')
  })

  test('maxPayload cuts between characters, and what maxRate leaves out is a gap', async () => {
    const { proxy } = await scripted()
    const device = await connectDevice(proxy)
    const tap = await watch(proxy, { types: 'publish', maxPayload: 4, maxRate: 5 })
    device.send(...Array(200).fill(frames.publish('a', 'a€€')))
    await device.sync()
    const events = await tap.stop()
    expect(events[0]).toMatchObject({ payload: 'a€', payloadSize: 7 })
    expect(events.at(-1)).toMatchObject({ type: 'gap', cause: 'rate' })
    expect(total(events)).toBe(200)
  })

  test('a quiet feed has heartbeats, and one that takes nothing is given up', async () => {
    const limits = { backlog: 1000, heartbeatMs: 10, stallTimeoutMs: 30 }
    const [reading, stuck] = [new PassThrough(), new Writable({ write() {} })]
    for (const sink of [reading, stuck]) new Feed(sink, undefined, limits)
    await expect.poll(() => String(reading.read())).toContain('"heartbeat"')
    await expect.poll(() => stuck.destroyed).toBe(true)
    reading.destroy()
  })
})

test('a fault in the tap is a gap, and the device goes on', async () => {
  const attributes = Object.defineProperty({}, 'role', { get: () => JSON.parse('{') })
  const { proxy } = await scripted({ hooks: [{ authConnect: (client) => void Object.assign(client, { attributes }) }] })
  const tap = await watch(proxy, { attributes: 'role' })
  const device = await connectDevice(proxy)
  await device.sync()
  const events = await tap.stop()
  expect([events.at(-1).cause, total(events)]).toEqual(['fault', 4])
})

test('sessions know of the tap only while someone watches', async () => {
  const context = { tap: undefined }
  const hub = new TapHub({ context, sessions: { identified: () => [] }, log: pino({ level: 'silent' }) })
  const sinks = [new PassThrough(), new PassThrough()]
  expect(context.tap).toBeUndefined()
  for (const sink of sinks) hub.watch({ filter: {}, attributes: [] }, () => sink)
  sinks[0].destroy()
  await vi.waitUntil(() => hub.size === 1)
  expect(context.tap).toBe(hub)
  sinks[1].destroy()
  await expect.poll(() => context.tap).toBeUndefined()
})

test('at shutdown a watcher sees the connections end, and then the end', async () => {
  const proxy = await adminProxy()
  await connectDevice(proxy)
  const tap = await watch(proxy)
  expect((await api(proxy, 'stats')).body.watchers).toBe(1)
  await proxy.close()
  await tap.closed
  expect(tap.lines().slice(-2)).toMatchObject([{ cause: 'shutdown' }, { type: 'end', reason: 'the proxy stopped' }])
})
