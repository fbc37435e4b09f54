import { describe, expect, test } from 'vitest'
import { deny } from '../../src/index.ts'
import {
  bytes,
  connack,
  disconnect,
  pingreq,
  property,
  puback,
  pubcomp,
  publish,
  pubrec,
  pubrel,
} from '../support/frames.ts'
import { gate, recorder } from '../support/gate.ts'
import { connectThrough } from '../support/proxy.ts'

const v5 = { version: 5 }
const unlessNo = (_, { topic }) => !topic.startsWith('no')
const refusing = { authPublish: unlessNo, authDeliver: unlessNo }
const raws = (packets) => packets.map(({ raw }) => raw)
const connackWith = (...properties) => ({ connect: () => connack({ ...v5, properties }) })
const change = (edit) => (_, message) => void edit(message)
const USER = [property.user('a', '1'), property.user('b', '2'), property.user('a', '3'), property.user('7', '')]

describe.each(['up', 'down'])('going %s', (direction) => {
  const phase = direction === 'up' ? 'authPublish' : 'authDeliver'

  async function ends(hook, options) {
    const { device, broker } = await connectThrough({ [phase]: hook }, { ...v5, ...options })
    return direction === 'up' ? [device, broker] : [broker, device]
  }

  async function through(hook, packet) {
    const [sender, receiver] = await ends(hook)
    sender.send(packet, publish('last', '', v5))
    const { raw, topic } = await receiver.next()
    return topic === 'last' ? undefined : raw
  }

  const only = (edit) => change((message) => message.topic === 'last' || edit(message))

  test('a message that hooks only read, or set to what it was, arrives byte for byte', async () => {
    // The remaining length takes two bytes where one would do, which no encoder would give back.
    const usual = publish('a', 'x', { ...v5, qos: 2, dup: true, retain: true, properties: USER })
    const packet = bytes([usual[0], usual[1] | 0x80, 0], usual.subarray(2))
    const same = ({ topic, payload, retain, properties }) => ({ topic, payload, retain, properties: { ...properties } })
    expect(
      await through(
        change((message) => Object.assign(message, same(message))),
        packet,
      ),
    ).toEqual(packet)
  })

  test('the property bytes stay when a hook changes only the topic', async () => {
    const options = { ...v5, qos: 1, id: 7, properties: USER }
    const hook = only((message) => Object.assign(message, { topic: `é/${message.topic}` }))
    expect(await through(hook, publish('a', 'x', options))).toEqual(publish('é/a', 'x', options))
  })

  test('edited properties keep their order, and new ones follow', async () => {
    const hook = only(({ properties }) => {
      properties.userProperties.b = 'changed'
      properties.userProperties.a.push('4')
      properties.correlationData = Buffer.from('c')
      delete properties.contentType
    })
    const arrived = await through(
      hook,
      publish('a', 'x', { ...v5, qos: 1, properties: [property.contentType('t'), ...USER] }),
    )
    const properties = [
      ...USER.with(1, property.user('b', 'changed')),
      property.user('a', '4'),
      property.correlationData('c'),
    ]
    expect(arrived).toEqual(publish('a', 'x', { ...v5, qos: 1, properties }))
  })

  test('a user property may be named __proto__', async () => {
    let names: string[]
    const hook = only(({ properties }) => {
      names = Object.keys(properties.userProperties)
    })
    const packet = publish('a', 'x', {
      ...v5,
      properties: [property.user('__proto__', '1'), property.user('constructor', '2')],
    })
    expect(await through(hook, packet)).toEqual(packet)
    expect(names).toEqual(['__proto__', 'constructor'])
  })

  test.each([
    ['a string', (message) => Object.assign(message, { payload: 'é'.repeat(9000) }), 'é'.repeat(9000), false],
    ['an edit in place', (message) => message.payload.fill('*', 1), 'a**', false],
    ['the retain flag', (message) => Object.assign(message, { retain: true }), 'abc', true],
  ])('a hook can change a message by %s', async (_, edit, payload, retain) => {
    expect(await through(only(edit), publish('a', 'abc', v5))).toEqual(publish('a', payload, { ...v5, retain }))
  })

  test.each([
    { topic: '' },
    { topic: 'a/#' },
    { topic: 'a\nb' },
    { topic: '\ud800' },
    { topic: 'x'.repeat(65_536) },
    { topic: 7 },
    { payload: { an: 'object' } },
    { retain: 'yes' },
    { qos: 2 },
    { retained: true },
    { properties: null },
    { properties: { topicAlias: 1 } },
    { properties: { responseTopic: 'a/+' } },
    { properties: { messageExpiryInterval: -1 } },
    { properties: { userProperties: { a: 1 } } },
    { properties: { userProperties: new Map([['a', 'b']]) } },
    { properties: { willDelayInterval: 1 } },
  ])('what cannot be sent refuses the message, and the connection lives (%#)', async (written) => {
    expect(
      await through(
        only((message) => Object.assign(message, written)),
        publish('a', 'x', v5),
      ),
    ).toBeUndefined()
  })

  test('async hooks keep the order, however long each takes', async () => {
    const delay = ({ topic }) =>
      [undefined, Promise.resolve(), new Promise((resolve) => setTimeout(resolve, 2))][topic % 3]
    const [sender, receiver] = await ends((_, message) => delay(message))
    const sent = Array.from({ length: 30 }, (_, index) => publish(`${index}`, 'x', v5))
    sender.send(...sent)
    await expect.poll(() => raws(receiver.unread)).toEqual(sent)
  })

  describe('with topic aliases', () => {
    const aliased = (topic, alias = 1) => publish(topic, 'x', { ...v5, properties: [property.alias(alias)] })
    const options = { properties: [property.aliasMaximum(5)], answers: connackWith(property.aliasMaximum(5)) }

    test('a refused topic is still refused behind its alias, and an allowed one passes as it came', async () => {
      const seen = []
      const [sender, receiver] = await ends((_, { topic }) => seen.push(topic) && topic !== 'no', options)
      sender.send(aliased('yes'), aliased('no'), aliased(''), aliased('yes', 2), aliased('', 2))
      await expect.poll(() => raws(receiver.unread)).toEqual([aliased('yes'), aliased('yes', 2), aliased('', 2)])
      expect(seen).toEqual(['yes', 'no', 'no', 'yes', 'yes'])
    })

    test('the receiver is told the topic whenever it would read the alias otherwise', async () => {
      const fates = [false, 'a', 'a', 'b', 'b', 'a']
      const hook = (_, message) => {
        const fate = fates.shift()
        if (fate) message.topic = fate
        return fate !== false
      }
      const [sender, receiver] = await ends(hook, options)
      sender.send(aliased('a'), ...Array(5).fill(aliased('')))
      await expect.poll(() => raws(receiver.unread)).toEqual(['a', '', 'b', '', 'a'].map((topic) => aliased(topic)))
    })
  })

  test('a rewrite beyond the receiver’s Maximum Packet Size refuses that message alone', async () => {
    const limit = property.maximumPacketSize(40)
    const grow = change((message) => Object.assign(message, { payload: 'x'.repeat(Number(message.payload)) }))
    const [sender, receiver] = await ends(grow, { properties: [limit], answers: connackWith(limit) })
    sender.send(publish('a', '33', { ...v5, qos: 1 }), publish('a', '34', v5))
    expect(await sender.next()).toMatchObject({ cmd: 'puback', code: direction === 'up' ? 0x97 : 0 })
    expect((await receiver.next()).raw).toHaveLength(40)
  })
})

test('a message that a hook kept stays whole, and a late edit does not reach the wire', async () => {
  const kept = []
  const hook = {
    authPublish: (_, message) => void kept.push(message),
    onPublish: (_, { payload }) => payload.fill('!', 3),
  }
  const { device, broker } = await connectThrough(hook)
  for (const text of ['one.', 'two.']) {
    await device.publish('a', text)
    expect((await broker.next()).text).toBe(text)
  }
  expect(kept.map(({ payload }) => `${payload}`)).toEqual(['one!', 'two!'])
})

test('hooks run in order going up, and in reverse going down', async () => {
  const append = (name) => change((message) => Object.assign(message, { topic: `${message.topic}/${name}` }))
  const { device, broker } = await connectThrough(
    ['a', 'b'].map((name) => ({ authPublish: append(name), authDeliver: async (...args) => append(name)(...args) })),
  )
  device.send(publish('t'))
  broker.send(publish('t'))
  expect([(await broker.next()).topic, (await device.next()).topic]).toEqual(['t/a/b', 't/b/a'])
})

test('a message arrives although DISCONNECT and FIN came in the same write, and the hook was slow', async () => {
  const { device, broker } = await connectThrough({
    authPublish: () => new Promise((resolve) => setTimeout(resolve, 20)),
  })
  device.socket.end(bytes(publish('a', 'x'), disconnect()))
  expect(raws(await broker.rest())).toEqual([publish('a', 'x'), disconnect()])
})

describe('a refused publish', () => {
  test.each([
    [1, puback],
    [2, pubrec],
  ])('at QoS %s is acknowledged after the allowed one before it', async (qos, ack) => {
    const { device, broker } = await connectThrough(refusing, { answers: { publish: () => {} } })
    device.send(...['yes', 'no', 'no', 'yes', 'no'].map((topic, index) => publish(topic, 'x', { qos, id: index + 1 })))
    expect(await device.sync()).toEqual([])
    broker.send(ack(1), ack(4))
    await expect.poll(() => raws(device.unread)).toEqual([1, 2, 3, 4, 5].map((id) => ack(id)))
  })

  test('at QoS 2 on 3.1.1 gets PUBREC and PUBCOMP, and the broker sees none of it', async () => {
    const { device, broker } = await connectThrough(refusing)
    expect((await device.publish('no', 'x', { qos: 2, id: 9 })).raw).toEqual(pubrec(9))
    device.send(pubrel(9))
    expect(raws(await device.sync())).toEqual([pubcomp(9)])
    expect(raws(broker.unread)).toEqual([pingreq])
    await device.publish('yes', 'x', { qos: 2, id: 9 })
    device.send(pubrel(9))
    await device.next('pubcomp')
    expect(broker.unread.map(({ cmd }) => cmd)).toEqual(['pingreq', 'publish', 'pubrel'])
  })

  test('that repeats one of an earlier connection has its PUBREL passed on, which frees the id at the broker', async () => {
    const answers = { connect: () => connack({ sessionPresent: true }) }
    const { device, broker } = await connectThrough(refusing, { clean: false, answers })
    await device.publish('no', 'x', { qos: 2, id: 9, dup: true })
    device.send(pubrel(9))
    expect(raws(await device.sync())).toEqual([pubcomp(9)])
    expect(raws(broker.unread)).toEqual([pubrel(9), pingreq])
  })

  test.each([
    [undefined, 0x87],
    ['bad-credentials', 0x87],
    ['bad-payload', 0x99],
    ['quota-exceeded', 0x97],
    ['unavailable', 0x80],
  ])('with code %s is answered %s on MQTT 5, with the reason', async (code, expected) => {
    const { device } = await connectThrough({ authPublish: () => deny('why', { code }) }, v5)
    for (const qos of [1, 2]) {
      expect(await device.publish('a', 'x', { qos })).toMatchObject({
        code: expected,
        properties: { reasonString: 'why' },
      })
    }
  })

  test.each([
    ['Request Problem Information', property.problemInformation(false)],
    ['Maximum Packet Size', property.maximumPacketSize(20)],
  ])('has no reason string where %s forbids it', async (_, forbidding) => {
    const { device } = await connectThrough(
      { authPublish: () => deny('a reason that is long') },
      { ...v5, properties: [forbidding] },
    )
    const { code, properties } = await device.publish('a', 'x', { qos: 1 })
    expect([code, properties]).toEqual([0x87, undefined])
  })

  test.each([
    [4, []],
    [5, [{ cmd: 'disconnect', code: 0x87 }]],
  ])('ends the connection under denyAction: disconnect (version %s), and leaves the will', async (version, last) => {
    const { device, broker } = await connectThrough(refusing, {
      version,
      will: { topic: 'w' },
      config: { denyAction: 'disconnect' },
    })
    device.send(...['yes', 'no', 'yes'].map((topic) => publish(topic, 'x', { version })))
    expect(await device.rest()).toMatchObject(last)
    expect(await broker.rest()).toMatchObject([{ topic: 'yes' }])
  })

  test('in shadow passes, and later hooks are still asked', async () => {
    const { calls, hook } = recorder('onDeny')
    const { device, broker } = await connectThrough([
      { authPublish: () => deny('x', { shadow: true }) },
      refusing,
      hook,
    ])
    device.send(publish('no'), publish('yes'))
    expect((await broker.next()).topic).toBe('yes')
    expect(calls).toEqual([['onDeny', 'no']])
  })
})

test.each([4, 5])(
  'a refused delivery is acknowledged to the broker as a success, in order (version %s)',
  async (version) => {
    const { device, broker } = await connectThrough(refusing, {
      version,
      answers: { pubrec: () => {} },
      config: { denyAction: 'disconnect' },
    })
    const deliver = (topic, qos, id) => publish(topic, 'x', { version, qos, id })
    broker.send(deliver('yes', 1, 1), deliver('no', 1, 2), deliver('no', 2, 3), pubrel(3))
    expect((await device.next()).topic).toBe('yes')
    await broker.next('pubcomp')
    device.send(puback(1))
    expect(await device.sync()).toEqual([])
    expect(raws(broker.packets.slice(1))).toEqual([pubrec(3), pubcomp(3), puback(1), puback(2), pingreq])
  },
)

test('onPublish waits for the broker’s acknowledgement, and does not run for what the broker refuses', async () => {
  const { calls, hook } = recorder('onPublish', 'onDeliver', 'onDeny')
  const { device, broker } = await connectThrough(hook, { ...v5, answers: { publish: () => {} } })
  device.send(...[0, 1, 2, 1].map((qos, id) => publish(`t${id}`, 'x', { ...v5, qos, id })))
  await device.sync()
  expect(calls).toEqual([['onPublish', 't0']])
  broker.send(puback(1, 0x10), pubrec(2), puback(3, 0x87), publish('d', 'x', v5))
  await device.next('publish')
  expect(calls.slice(1)).toEqual([
    ['onPublish', 't1'],
    ['onPublish', 't2'],
    ['onDeny', 't3'],
    ['onDeliver', 'd'],
  ])
})

test('a hook that answers after its timeout changes nothing', async () => {
  const late = gate()
  const authPublish = (_, { topic }) => (topic === 'slow' ? late.opened : undefined)
  const { device, broker } = await connectThrough({ module: { authPublish }, timeout: '20ms' }, v5)
  expect((await device.publish('slow', 'x', { qos: 1 })).code).toBe(0x80)
  late.open(true)
  await device.publish('next', 'x', { qos: 1 })
  expect(broker.unread).toMatchObject([{ topic: 'next' }])
})

describe('limits', () => {
  test('a topic with too many levels is refused before any hook', async () => {
    const { calls, hook } = recorder('authPublish')
    const { device } = await connectThrough(hook, v5)
    expect((await device.publish('/'.repeat(200), 'x', { qos: 1 })).code).toBe(0x97)
    expect((await device.publish('/'.repeat(199), 'x', { qos: 1 })).code).toBe(0)
    expect(calls).toHaveLength(1)
  })

  test('a packet may be larger than maxConnectSize, up to maxPacketSize', async () => {
    const { device } = await connectThrough([], {
      ...v5,
      config: { limits: { maxConnectSize: 100, maxPacketSize: 1000 } },
    })
    expect((await device.publish('a', 'x'.repeat(991), { qos: 1 })).code).toBe(0)
    await device.publish('a', 'x'.repeat(994))
    expect(await device.rest()).toMatchObject([{ cmd: 'disconnect', code: 0x95 }])
  })
})

describe('client.upstream.prefix', () => {
  const authConnect = ({ upstream }) => void Object.assign(upstream, { prefix: 't/é/' })
  const replyTo = (topic) => ({ ...v5, properties: [property.responseTopic(topic), ...USER] })

  test('goes on after the hooks and comes off before them', async () => {
    const { calls, hook } = recorder('authPublish', 'onPublish', 'authDeliver', 'onPacket')
    const { device, broker } = await connectThrough(
      { ...hook, authConnect },
      { ...v5, will: { topic: 'w', ...replyTo('r') } },
    )
    expect(broker.connect.will).toMatchObject({ topic: 't/é/w', properties: { responseTopic: 't/é/r' } })
    device.send(publish('a', 'x', replyTo('r')))
    const { raw } = await broker.next()
    expect(raw).toEqual(publish('t/é/a', 'x', replyTo('t/é/r')))
    broker.send(raw)
    expect((await device.next()).raw).toEqual(publish('a', 'x', replyTo('r')))
    expect(new Set(calls.map(([, topic]) => topic))).toEqual(new Set([undefined, 'w', 'a']))
  })

  test('drops deliveries that are outside it, empty, or $ topics', async () => {
    const { device, broker } = await connectThrough({ authConnect })
    broker.send(...['t/other/a', 't/é', 't/é/', 't/é/$SYS/a', 't/éé/a', 't/é//'].map((topic) => publish(topic)))
    expect((await device.next()).topic).toBe('/')
  })

  test('refuses a topic that it makes too long', async () => {
    const { device } = await connectThrough({ authConnect }, v5)
    expect((await device.publish('x'.repeat(65_533), '', { qos: 1 })).code).toBe(0x97)
  })
})
