import { describe, expect, test } from 'vitest'
import { deny } from '../../src/index.ts'
import { connectDevice, dial, scriptedBroker } from '../support/endpoint.ts'
import { auth, connack, connect, disconnect, property, publish, subscribe } from '../support/frames.ts'
import { gate, recorder } from '../support/gate.ts'
import { freePort } from '../support/programs.ts'
import { connectThrough, testProxy } from '../support/proxy.ts'

const v5 = { version: 5 }

async function proxyWith(hooks, { answers, ...config } = {}) {
  const broker = await scriptedBroker(answers)
  return { broker, proxy: await testProxy({ broker: { url: broker.url }, hooks, ...config }) }
}

describe.each([
  ['a password and no username', { ...v5, password: 'secret' }],
  ['a 60 KiB password', { username: 'u', password: 'p'.repeat(60 * 1024) }],
  ['protocol MQIsdp', { version: 3, username: 'u', will: { topic: 'w', payload: 'x' } }],
  ['a bridge’s level byte', { level: 0x84, clean: false }],
  ['an empty username and password', { username: '', password: '' }],
  [
    'properties and a will',
    {
      ...v5,
      clean: false,
      properties: [property.user('b', '1'), property.sessionExpiry(9), property.user('a', ''), property.user('b', '2')],
      will: { topic: 'w', qos: 2, retain: true, properties: [property.user('7', ''), property.contentType('t')] },
    },
  ],
])('a CONNECT with %s', (_, options) => {
  test('arrives byte for byte', async () => {
    const { broker } = await connectThrough({ authConnect: (client) => void client.password }, { ...options, id: 'a' })
    expect(broker.connect.raw).toEqual(connect({ ...options, id: 'a' }))
  })

  test('changes in its id alone when a hook sets that', async () => {
    const authConnect = (client) => {
      client.id = 'ä-longer-id'
    }
    const { broker } = await connectThrough({ authConnect }, { ...options, id: 'a' })
    expect(broker.connect.raw).toEqual(connect({ ...options, id: 'ä-longer-id' }))
  })
})

test('the broker gets what is set in client.upstream, and hooks keep seeing the client’s own', async () => {
  const seen = []
  const hook = {
    authConnect(client) {
      client.username = 'verified'
      Object.assign(client.upstream, { id: 'inner', password: null })
    },
    onConnect: ({ id, username, password }) => seen.push([id, username, password.toString()]),
  }
  const { broker } = await connectThrough(hook, { id: 'outer', username: 'u', password: 'p' })
  expect(broker.connect.raw).toEqual(connect({ id: 'inner', username: 'verified' }))
  expect(seen).toEqual([['outer', 'verified', 'p']])
})

test.each([
  ['false', () => false, 5, 0x87],
  ['deny()', () => deny(), 5, 0x87],
  ['bad-credentials', () => deny('no', { code: 'bad-credentials' }), 4, 0x86],
  ['banned', async () => deny('no', { code: 'banned' }), 5, 0x8a],
  ['unavailable', () => deny('no', { code: 'unavailable' }), 3, 0x88],
  ['quota-exceeded', () => deny('no', { code: 'quota-exceeded' }), 3, 0x97],
  ['bad-client-id', () => deny('no', { code: 'bad-client-id' }), 2, 0x85],
  ['an unknown code', () => deny('no', { code: 'nope' }), 3, 0x88],
  ['options in place of a reason', () => deny({ code: 'banned' }), 3, 0x88],
  ['a code in place of options', () => deny('no', 'banned'), 3, 0x88],
  ['a misspelt upstream', (client) => void Object.assign(client.upstream, { userName: 'u' }), 3, 0x88],
  ['a misspelt id', (client) => void Object.assign(client, { clientId: 'a' }), 3, 0x88],
  ['a throw', () => JSON.parse('{'), 3, 0x88],
  ['a rejection', () => Promise.reject(new Error('down')), 3, 0x88],
  ['a timeout', () => new Promise(() => {}), 3, 0x88],
  ['a stray value', () => 'yes', 3, 0x88],
  ['null', async () => null, 3, 0x88],
  ['an id that cannot be sent', (client) => void Object.assign(client, { id: 'a\0' }), 3, 0x88],
  ['an upstream that cannot be sent', (client) => void Object.assign(client.upstream, { username: 7 }), 3, 0x88],
  ['a prefix with a wildcard', (client) => void Object.assign(client.upstream, { prefix: '+/' }), 3, 0x88],
  ['an expiry in the past', (client) => void Object.assign(client, { expiresAt: 1 }), 4, 0x86],
])('%s in authConnect refuses with its code, and the broker is not dialed', async (_, authConnect, old, code) => {
  const { proxy, broker } = await proxyWith([{ module: { authConnect }, timeout: '20ms' }])
  for (const version of [3, 4, 5]) {
    const device = await connectDevice(proxy, { version })
    expect(device.connack.code).toBe(version === 5 ? code : old)
    expect(await device.rest()).toEqual([])
  }
  expect(broker.connections).toEqual([])
})

test('an MQTT 5 device is told the reason of a refusal, and nothing of a fault', async () => {
  const authConnect = ({ id }) => (id === 'a' ? deny('unknown\nkey', { rule: 'r', detail: 'd' }) : JSON.parse('secret'))
  const { proxy } = await proxyWith([{ authConnect }])
  expect((await connectDevice(proxy, { ...v5, id: 'a' })).connack.properties).toEqual({ reasonString: 'unknown?key' })
  expect((await connectDevice(proxy, { ...v5, id: 'b' })).connack.properties).toEqual({
    reasonString: 'internal error',
  })
  const small = await connectDevice(proxy, { ...v5, id: 'a', properties: [property.maximumPacketSize(12)] })
  expect([...small.connack.raw]).toEqual([0x20, 3, 0, 0x87, 0])
})

describe('CONNECT, SUBSCRIBE and PUBLISH in one write', () => {
  const all = [connect({ id: 'a' }), subscribe(['a']), publish('a', 'x')]

  test('are held until the broker accepts, then served in order', async () => {
    const { calls, hook } = recorder('authSubscribe', 'authPublish', 'onConnect')
    const { proxy, broker } = await proxyWith([{ ...hook, authConnect: async () => {} }], {
      answers: { connect: () => {} },
    })
    const device = await dial(proxy)
    device.send(...all)
    const end = await broker.next()
    await end.next('connect')
    expect(calls).toEqual([])
    end.send(connack())
    expect([await end.next(), await end.next()]).toMatchObject([{ cmd: 'subscribe' }, { cmd: 'publish' }])
    expect(calls.map(([phase]) => phase)).toEqual(['onConnect', 'authSubscribe', 'authPublish'])
  })

  test('are not forwarded when a hook refuses', async () => {
    const { proxy, broker } = await proxyWith([{ authConnect: async () => false }])
    const device = await dial(proxy)
    device.send(...all)
    expect(await device.rest()).toMatchObject([{ cmd: 'connack', code: 5 }])
    expect(broker.connections).toEqual([])
  })

  test('are not forwarded when the broker refuses, whose code the device gets', async () => {
    const { calls, hook } = recorder('onConnect', 'onDisconnect', 'onEnd')
    const denials = []
    const hooks = [{ ...hook, onDeny: (_, denial) => denials.push(denial) }]
    const { proxy, broker } = await proxyWith(hooks, { answers: { connect: () => connack({ code: 4 }) } })
    const device = await dial(proxy)
    device.send(...all)
    expect(await device.rest()).toMatchObject([{ cmd: 'connack', code: 4 }])
    expect(await (await broker.next()).rest()).toMatchObject([{ cmd: 'connect' }])
    expect(calls).toEqual([['onEnd']])
    expect(denials).toMatchObject([{ action: 'connect', by: 'broker', code: 'bad-credentials' }])
  })

  test('are served although the device has hung up', async () => {
    const { proxy, broker } = await proxyWith([
      { authConnect: () => new Promise((resolve) => setTimeout(resolve, 20)) },
    ])
    const device = await dial(proxy)
    device.send(...all, disconnect())
    device.socket.end()
    const commands = (await (await broker.next()).rest()).map(({ cmd }) => cmd)
    expect(commands).toEqual(['connect', 'subscribe', 'publish', 'disconnect'])
  })
})

test('a broker without MQTT 5 refuses in its own form', async () => {
  const { device } = await connectThrough([], { ...v5, answers: { connect: () => connack({ code: 1 }) } })
  expect(device.connack.raw).toEqual(connack({ code: 1 }))
})

describe('the device gets "server unavailable", and the proxy goes on,', () => {
  async function expectUnavailable(proxy) {
    expect((await connectDevice(proxy)).connack.code).toBe(3)
    expect((await connectDevice(proxy, v5)).connack.code).toBe(0x88)
  }

  test('when the broker is down', async () => {
    await expectUnavailable(await testProxy({ broker: { url: `mqtt://127.0.0.1:${await freePort()}` } }))
  })

  // A label of over 63 characters fails in the resolver, without a query.
  test('when its name does not resolve', async () => {
    await expectUnavailable(await testProxy({ broker: { url: `mqtt://${'x'.repeat(70)}.invalid` } }))
  })

  test('when it does not answer within connectTimeout', async () => {
    const { proxy } = await proxyWith([], { answers: { connect: () => {} }, limits: { connectTimeout: '300ms' } })
    await expectUnavailable(proxy)
  })

  test('when it answers with something else', async () => {
    await expectUnavailable((await proxyWith([], { answers: { connect: () => 'HTTP/1.1 400' } })).proxy)
  })
})

test.each([
  ['nothing', []],
  ['half a CONNECT', connect().subarray(0, 6)],
])('a connection that sends %s is closed after connectTimeout', async (_, sent) => {
  const device = await dial(await testProxy({ limits: { connectTimeout: '30ms' } }))
  device.send(sent)
  expect(await device.rest()).toEqual([])
})

test('an AUTH exchange passes through, before the CONNACK and after it', async () => {
  const method = property.authMethod('SCRAM')
  const [challenge, response, again] = [0x18, 0x18, 0x19].map((code, turn) =>
    auth(code, method, property.authData(`${turn}`)),
  )
  const { proxy, broker } = await proxyWith([], { answers: { connect: () => challenge, auth: () => {} } })
  const device = await dial(proxy, 5)
  device.send(connect({ ...v5, id: 'a', properties: [method] }))
  expect((await device.next()).raw).toEqual(challenge)
  device.send(response)
  const end = await broker.next()
  expect((await end.next('auth')).raw).toEqual(response)
  end.send(connack({ ...v5, properties: [method] }))
  expect(await device.next()).toMatchObject({ cmd: 'connack', code: 0 })
  device.send(again)
  expect((await end.next('auth')).raw).toEqual(again)
})

test.each([
  [undefined, 1000],
  [2000, 1000],
  [500, 500],
])('with the broker’s Maximum Packet Size at %s and mproxy’s at 1000, the CONNACK says %s', async (theirs, told) => {
  const around = (size) => [
    property.user('b', '1'),
    size ? property.maximumPacketSize(size) : [],
    property.user('a', ''),
  ]
  const answers = { connect: () => connack({ ...v5, sessionPresent: true, properties: around(theirs) }) }
  const { device } = await connectThrough([], { ...v5, answers, config: { limits: { maxPacketSize: 1000 } } })
  const properties = theirs ? around(told) : [...around(), property.maximumPacketSize(told)]
  expect(device.connack.raw).toEqual(connack({ ...v5, sessionPresent: true, properties }))
})

test('a device that gave no id is told the one that a hook chose, and hooks learn the one that the broker chose', async () => {
  const ids = []
  const hook = {
    authConnect(client) {
      if (client.username) client.id = 'from-hook'
    },
    onConnect: ({ id }) => ids.push(id),
  }
  const connectAnswer = ({ clientId }) =>
    connack({ ...v5, properties: clientId ? [] : [property.assignedId('from-broker')] })
  const { proxy } = await proxyWith([hook], { answers: { connect: connectAnswer } })
  const told = async (options) =>
    (await connectDevice(proxy, { ...v5, ...options })).connack.properties.assignedClientIdentifier
  expect([
    await told({ id: '', username: 'u' }),
    await told({ id: '' }),
    await told({ id: 'a', username: 'u' }),
  ]).toEqual(['from-hook', 'from-broker', undefined])
  expect(ids).toEqual(['from-hook', 'from-broker', 'from-hook'])
})

test('authSession refuses after the broker has accepted, and the will is discarded', async () => {
  const { calls, hook } = recorder('onConnect', 'onEnd')
  const { proxy, broker } = await proxyWith([
    { ...hook, authSession: async () => deny('full', { code: 'quota-exceeded' }) },
  ])
  const device = await connectDevice(proxy, { ...v5, will: { topic: 'w' } })
  expect(device.connack.code).toBe(0x97)
  expect(await (await broker.next()).rest()).toMatchObject([{ cmd: 'connect' }, { raw: disconnect() }])
  expect(calls).toEqual([['onEnd']])
})

test('a shutdown during authConnect answers with a CONNACK, and later hooks are not asked', async () => {
  const [asked, answer] = [gate(), gate()]
  const { calls, hook } = recorder('authConnect', 'onEnd')
  const slow = () => asked.open() ?? answer.opened
  const { proxy } = await proxyWith([{ authConnect: slow }, hook])
  const device = await dial(proxy, 5)
  device.send(connect(v5))
  await asked.opened
  await proxy.close()
  answer.open()
  expect(await device.rest()).toMatchObject([{ cmd: 'connack', code: 0x88 }])
  expect(calls).toEqual([['onEnd']])
})

describe('a will', () => {
  const will = { topic: 'w', payload: 'gone', qos: 1 }

  test('goes through authPublish, which can rewrite it', async () => {
    const authPublish = (_, message) => {
      Object.assign(message, {
        topic: `x/${message.topic}`,
        payload: `${message.will} ${message.payload}`,
        retain: true,
      })
      message.properties.contentType = 'text'
    }
    const { broker } = await connectThrough({ authPublish }, { ...v5, id: 'a', will })
    const rewritten = {
      topic: 'x/w',
      payload: 'true gone',
      qos: 1,
      retain: true,
      properties: [property.contentType('text')],
    }
    expect(broker.connect.raw).toEqual(connect({ ...v5, id: 'a', will: rewritten }))
  })

  test.each([
    ['refused', async () => false],
    ['made too large', (_, message) => void Object.assign(message, { payload: Buffer.alloc(70_000) })],
  ])('that is %s is removed from the CONNECT', async (_, authPublish) => {
    const { broker } = await connectThrough({ authPublish }, { id: 'a', username: 'u', will })
    expect(broker.connect.raw).toEqual(connect({ id: 'a', username: 'u' }))
  })

  test.each([
    [4, 5],
    [5, 0x87],
  ])('that is refused under denyAction: disconnect refuses the connection (version %s)', async (version, code) => {
    const { device, scripted } = await connectThrough(
      { authPublish: () => false },
      { version, will, config: { denyAction: 'disconnect' } },
    )
    expect([device.connack.code, scripted.connections]).toEqual([code, []])
  })
})
