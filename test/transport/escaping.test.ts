import { describe, expect, test } from 'vitest'
import { connectDevice, scriptedBroker } from '../support/endpoint.ts'
import * as frames from '../support/frames.ts'
import { watch } from '../support/inspect.ts'
import { startMosquitto } from '../support/mosquitto.ts'
import { needs } from '../support/programs.ts'
import { testProxy } from '../support/proxy.ts'

const { property } = frames
const ESCAPING = { reserved: '.,', escape: true }

/** An MQTT 5 device, and the broker's end of its connection. */
async function through({ settings = ESCAPING, config, answers, hook, ...connect } = {}) {
  const scripted = await scriptedBroker(answers)
  const denials = []
  const hooks = [{ authConnect: () => true, onDeny: (_, denial) => denials.push(denial), ...hook }]
  const proxy = await testProxy({ broker: { url: scripted.url, ...settings }, hooks, ...config })
  const device = await connectDevice(proxy, { version: 5, username: 'acme', ...connect })
  const broker = device.connack.code === 0 ? await scripted.next() : undefined
  return { proxy, device, broker, denials, scripted }
}

describe('broker.escape', () => {
  test('encodes wills, topics, response topics, filters, groups and the prefix', async () => {
    const properties = [property.responseTopic('re.ply')]
    const will = { topic: 'last.will', payload: 'a.b', properties }
    const { device, broker } = await through({ will, config: { tenants: { prefix: 't.1/${tenant}/' } } })
    const responseTopic = 't%2E1/acme/re%2Eply'
    expect((await broker.next()).will).toMatchObject({ topic: 't%2E1/acme/last%2Ewill', properties: { responseTopic } })
    await device.publish('x,t.1/other/y', 'a.b', { qos: 1, properties })
    expect(await broker.next()).toMatchObject({
      topic: 't%2E1/acme/x%2Ct%2E1/other/y',
      text: 'a.b',
      properties: { responseTopic },
    })
    const filters = ['a.b/+/#', '$share/g.1/a.b', 'plain']
    const encoded = ['t%2E1/acme/a%2Eb/+/#', '$share/g%2E1/t%2E1/acme/a%2Eb', 't%2E1/acme/plain']
    await device.subscribe(filters)
    expect((await broker.next()).subscriptions.map(({ topic }) => topic)).toEqual(encoded)
    await device.unsubscribe(filters)
    expect((await broker.next()).unsubscriptions).toEqual(encoded)
    broker.send(
      frames.publish('t%2E1/acme/a%2Eb', '', { version: 5, properties: [property.responseTopic(responseTopic)] }),
    )
    expect(await device.next()).toMatchObject({ topic: 'a.b', properties: { responseTopic: 're.ply' } })
  })

  test('hooks and the tap see the device’s own topics', async () => {
    const seen = []
    const note = (_, { topic, filter }) => void seen.push(topic ?? filter)
    const hook = { authPublish: note, authSubscribe: note, authDeliver: note }
    const { proxy, device, broker } = await through({ hook, config: { admin: { url: 'http://127.0.0.1:0' } } })
    const tap = await watch(proxy)
    await device.subscribe('a.b/#')
    await device.publish('a.b/up', '', { qos: 1 })
    broker.send(frames.publish('a%2Eb/down', '', { version: 5 }))
    await device.next('publish')
    expect(seen).toEqual(['a.b/#', 'a.b/up', 'a.b/down'])
    const events = JSON.stringify(await tap.stop())
    expect(events).toContain('a.b/down')
    expect(events).not.toContain('%2E')
  })

  test('a delivery that is no encoding is judged, and passed on, under the name that it has', async () => {
    const acl = {
      rules: [
        { allow: 'all', topics: '#' },
        { deny: 'subscribe', topics: 'se.cret' },
      ],
    }
    const { device, broker } = await through({ config: { acl } })
    await device.subscribe('#')
    const odd = ['a.b', '%', '%2', '%2F%23%00', '%2e']
    for (const topic of ['se.cret', 'se%2Ecret', ...odd]) broker.send(frames.publish(topic, '', { version: 5 }))
    for (const topic of odd) expect(await device.next()).toMatchObject({ topic })
  })

  test('a device gets what fits its packet size once decoded, and nothing larger', async () => {
    const { device, broker, denials } = await through({ properties: [property.maximumPacketSize(100)] })
    const told = (await broker.next()).properties.maximumPacketSize
    const [fitting, larger] = [95, 96].map((dots) => frames.publish('%2E'.repeat(dots), '', { version: 5 }))
    expect(fitting.length).toBeLessThanOrEqual(told)
    broker.send(larger, frames.publish('x'.repeat(96), '', { version: 5 }), fitting)
    expect((await device.next()).raw).toHaveLength(100)
    expect(denials).toMatchObject([{ rule: 'maximumPacketSize' }, { rule: 'maximumPacketSize' }])
  })

  test('what outgrows the broker’s packet size is refused, and the connection stays', async () => {
    const connect = () => frames.connack({ version: 5, properties: [property.maximumPacketSize(100)] })
    const { device, broker } = await through({ answers: { connect } })
    const dots = '.'.repeat(40)
    expect((await device.publish(dots, '', { qos: 1 })).code).toBe(0x97)
    expect((await device.publish('x', '', { qos: 1, properties: [property.responseTopic(dots)] })).code).toBe(0x97)
    expect(await device.subscribe(dots)).toEqual([0x97])
    expect((await device.publish('x'.repeat(93), '', { qos: 1 })).code).toBe(0)
    expect(broker.packets.slice(1).map(({ raw }) => raw.length)).toEqual([100])
  })

  test('a SUBSCRIBE of more than 2 MiB once escaped is refused', async () => {
    const { device } = await through()
    const filters = (count) => Array.from({ length: count }, (_, index) => '.'.repeat(20_000) + index)
    expect(await device.subscribe(filters(35))).toEqual(Array(35).fill(0x97))
    expect(await device.subscribe(filters(34))).toEqual(Array(34).fill(0))
  })

  test('a topic that no packet can hold once escaped is refused', async () => {
    const topic = '.'.repeat(21_846)
    const { proxy, device } = await through()
    expect((await device.publish(topic, '', { qos: 1 })).code).toBe(0x90)
    expect(await device.subscribe(topic)).toEqual([0x8f])
    expect((await device.publish(topic.slice(1), '', { qos: 1 })).code).toBe(0)
    await expect(proxy.publish(topic, '')).rejects.toMatchObject({ code: 'bad-topic' })
    const dying = await through({ will: { topic, payload: '' } })
    expect((await dying.broker.next()).will).toBeUndefined()
    expect(dying.denials).toMatchObject([{ action: 'will', rule: 'escape' }])
  })

  needs('mosquitto')('shared groups, aliases and proxy.publish work on a real broker', async () => {
    const { url } = await startMosquitto()
    const proxy = await testProxy({ broker: { url, ...ESCAPING } })
    const [device, direct] = [await connectDevice(proxy, { version: 5 }), await connectDevice(url)]
    await device.subscribe('$share/g.1/a.b/+')
    await direct.subscribe('#')
    await proxy.publish('a.b/%2E', '')
    for (const topic of ['a.b/.', '']) await device.publish(topic, '', { qos: 1, properties: [property.alias(1)] })
    for (const topic of ['a.b/%2E', 'a.b/.', 'a.b/.']) expect(await device.next()).toMatchObject({ topic })
    for (const topic of ['a%2Eb/%252E', 'a%2Eb/%2E']) expect(await direct.next()).toMatchObject({ topic })
  })

  test.each([
    [{ escape: true }, /broker\.escape.*without kind or reserved/],
    [{ reserved: '.%', escape: true }, /cannot be escaped/],
    [{ reserved: '/' }, /ASCII punctuation/],
    [{ reserved: 'a' }, /ASCII punctuation/],
  ])('%j is an error at start', async (settings, message) => {
    await expect(testProxy({ broker: { url: 'embedded', ...settings } })).rejects.toThrow(message)
  })
})

describe('without broker.escape', () => {
  test.each([
    [{ kind: 'rabbitmq' }, 'a.b', 'rabbitmq'],
    [{ kind: 'nats' }, 'a/*', 'nats'],
    [{ kind: 'activemq' }, 'a,b', 'activemq'],
    [{ kind: 'activemq' }, 'a?b', 'activemq'],
    [{ kind: 'activemq' }, 'a ', 'activemq'],
    [{ reserved: '\\]^' }, 'a^b', 'reserved'],
  ])('%j refuses %j as an invalid topic or filter', async (settings, topic, rule) => {
    const { proxy, device, denials } = await through({ settings })
    expect((await device.publish(topic, '', { qos: 1 })).code).toBe(0x90)
    expect(await device.subscribe([topic, 'a/b'])).toEqual([0x8f, 0])
    expect(await device.unsubscribe(topic)).toEqual([0x8f])
    expect(denials).toMatchObject([{ rule }, { rule }, { rule }])
    await expect(proxy.publish(topic, '')).rejects.toMatchObject({ code: 'bad-topic' })
    await connectDevice(proxy, { will: { topic, payload: '' } })
    expect(denials.at(-1)).toMatchObject({ action: 'will', code: 'bad-topic', rule })
  })

  test('a kind has no shared subscriptions, and reserved holds for groups and response topics', async () => {
    expect(await (await through({ settings: { kind: 'activemq' } })).device.subscribe('$share/g/a')).toEqual([0x9e])
    const { device } = await through({ settings: { reserved: ',' } })
    expect(await device.subscribe(['$share/g/a', '$share/g,h/a'])).toEqual([0, 0x8f])
    expect((await device.publish('a', '', { qos: 1, properties: [property.responseTopic('b,c')] })).code).toBe(0x90)
  })
})

describe('a dot, with kind: nats', () => {
  const isCheck = ({ raw }) => raw.includes('mproxy-version-check')
  const natsThat = (answer) => ({
    settings: { kind: 'nats' },
    answers: { connect: (packet, version) => (isCheck(packet) ? answer() : frames.connack({ version })) },
  })

  test('passes, in order, once the server has shown itself new; it is asked once, and only then', async () => {
    const { device, broker, scripted } = await through(natsThat(() => frames.connack({ code: 4 })))
    await device.publish('first', '', { qos: 1 })
    expect(scripted.connections).toHaveLength(1)
    await Promise.all(['a.b', 'c', 'd.e'].map((topic) => device.publish(topic, '', { qos: 1 })))
    expect(broker.packets.slice(2).map(({ topic }) => topic)).toEqual(['a.b', 'c', 'd.e'])
    expect(scripted.connections).toHaveLength(2)
  })

  test('is a "not now" while the server does not answer, and passes when it does', async () => {
    let answer: Buffer | undefined
    const { device, denials } = await through(natsThat(() => answer))
    expect((await device.publish('a.b', '', { qos: 1 })).code).toBe(0x80)
    expect(denials).toMatchObject([{ code: 'unavailable', rule: 'nats' }])
    answer = frames.connack({ code: 4 })
    await expect.poll(async () => (await device.publish('a.b', '', { qos: 1 })).code).toBe(0)
  })
})
