import { describe, expect, test } from 'vitest'
import { connectDevice, dial, scriptedBroker } from '../support/endpoint.ts'
import {
  auth,
  bytes,
  connack,
  connect,
  frame,
  property,
  puback,
  publish,
  str,
  suback,
  subscribe,
  u16,
} from '../support/frames.ts'
import { recorder } from '../support/gate.ts'
import { connectThrough, metric, runningCommand, testProxy } from '../support/proxy.ts'

const v5 = { version: 5 }

const FAULTS = [
  ['an empty topic', publish('', 'x', v5), 0x82],
  ['NUL in a topic', publish('a\0b', 'x', v5), 0x81],
  ['+ in a topic', publish('a/+', 'x', v5), 0x82],
  ['# in a topic', publish('a/#', 'x', v5), 0x82],
  ['invalid UTF-8 in a topic', publish([0x61, 0xc3, 0x28], 'x', v5), 0x81],
  ['an overlong / in a topic', publish([0x61, 0xc0, 0xaf], 'x', v5), 0x81],
  ['an encoded surrogate in a topic', publish([0xed, 0xa0, 0x80], 'x', v5), 0x81],
  ...['\t', '\n', '\x7f', '\u0085'].flatMap((control) => [
    [`${JSON.stringify(control)} in a topic`, publish(`a${control}b`, 'x', v5), 0x81],
    [`${JSON.stringify(control)} in a filter`, subscribe(['fine', `a${control}b`], v5), 0x81],
  ]),
  ['QoS 3', publish('a', 'x', { ...v5, qos: 3 }), 0x81],
  ['a PUBLISH with id 0', publish('a', 'x', { ...v5, qos: 1, id: 0 }), 0x82],
  ['a SUBSCRIBE with id 0', subscribe(['a'], { ...v5, id: 0 }), 0x82],
  ['a PUBACK with id 0', puback(0), 0x82],
  ['a topic that runs past the packet', frame(0x30, u16(9), 'ab'), 0x81],
  ['properties that run past the packet', frame(0x30, str('a'), [9, 1]), 0x81],
  ['an unknown property', publish('a', 'x', { ...v5, properties: [[0x7e, 0]] }), 0x81],
  ['a property of another packet', publish('a', 'x', { ...v5, properties: [property.reason('x')] }), 0x81],
  ['a repeated alias', publish('a', 'x', { ...v5, properties: [property.alias(1), property.alias(1)] }), 0x82],
  ['alias 0', publish('a', 'x', { ...v5, properties: [property.alias(0)] }), 0x94],
  ['an alias above the maximum', publish('a', 'x', { ...v5, properties: [property.alias(11)] }), 0x94],
  ['an alias that was never set', publish('', 'x', { ...v5, properties: [property.alias(2)] }), 0x82],
  ['a subscription id in a publish', publish('a', 'x', { ...v5, properties: [property.subscriptionId(1)] }), 0x82],
  ['a wildcard in a response topic', publish('a', 'x', { ...v5, properties: [property.responseTopic('#')] }), 0x82],
  ['invalid UTF-8 in a user property', publish('a', 'x', { ...v5, properties: [property.user('a', [0xff])] }), 0x81],
  ...['', 'a/#/b', 'a+', 'a/b#', '$share/g', '$share//a', '$share/+/a', '$queue/'].map((filter) => [
    `the filter "${filter}"`,
    subscribe([filter], v5),
    0x81,
  ]),
  ['a subscription id of 0', subscribe(['a'], { ...v5, properties: [property.subscriptionId(0)] }), 0x82],
  ['a SUBSCRIBE without a filter', subscribe([], v5), 0x82],
  ['a SUBSCRIBE at QoS 3', subscribe(['a'], { ...v5, qos: 3 }), 0x81],
  ['a SUBSCRIBE with the wrong flags', bytes([0x80], subscribe(['a'], v5).subarray(1)), 0x81],
  ['a PINGREQ with a body', frame(0xc0, [0]), 0x81],
  ['packet type 0', frame(0x00), 0x81],
  ['a packet that only brokers send', suback([0], v5), 0x82],
  ['a second CONNECT', connect(v5), 0x82],
  ['a header that promises 256 MB', bytes([0x30, 0xff, 0xff, 0xff, 0x7f]), 0x95],
]

const answers = { connect: (_, version) => connack({ version, properties: [property.aliasMaximum(10)] }) }

test.each(FAULTS)('%s ends the connection with its code, and no hook or broker sees it', async (_, packet, code) => {
  const { calls, hook } = recorder('authPublish', 'authSubscribe', 'onPacket')
  const { device, broker } = await connectThrough(hook, { ...v5, answers })
  calls.length = 0
  device.send(publish('before', 'x', v5), packet, publish('after', 'x', v5))
  expect(await device.rest()).toMatchObject([
    { cmd: 'disconnect', code, properties: { reasonString: expect.any(String) } },
  ])
  expect(await broker.rest()).toMatchObject([{ topic: 'before' }])
  expect(calls).toEqual([['onPacket', 'before'], ['authPublish', 'before'], ['onPacket']])
})

test.each([
  ['a bad topic', publish('a/#')],
  ['an AUTH', auth(0x19)],
])('before MQTT 5, %s just closes the connection', async (_, packet) => {
  const { device, broker } = await connectThrough()
  device.send(packet)
  expect([await device.rest(), await broker.rest()]).toEqual([[], []])
})

test('a topic that only looks like the one before it is still checked', async () => {
  const { device, broker } = await connectThrough()
  device.send(publish('é'), publish([0xe9]))
  expect(await broker.rest()).toMatchObject([{ topic: 'é' }])
})

test.each([
  ['a wildcard in a topic', publish('a/+', 'x', v5)],
  ['a subscription id of 0', publish('a', 'x', { ...v5, properties: [1, 0].map(property.subscriptionId) })],
  ['a second CONNACK', connack(v5)],
  ['a packet that only clients send', subscribe(['a'], v5)],
])('%s from the broker ends that connection too', async (_, packet) => {
  const { device, broker } = await connectThrough([], v5)
  broker.send(publish('before', 'x', v5), packet)
  expect(await device.rest()).toMatchObject([{ topic: 'before' }, { cmd: 'disconnect', code: 0x80 }])
})

describe('a bad CONNECT', () => {
  const withByte = (packet, at, byte) => bytes(packet.subarray(0, at), [byte], packet.subarray(at + 1))

  test.each([
    ['an unknown level', connect({ level: 6 }), [1]],
    ['another protocol name', frame(0x10, str('HTTP'), [4, 2], u16(0), str('')), []],
    ['the reserved flag', withByte(connect(), 9, 0x03), []],
    ['will flags without a will', withByte(connect(), 9, 0x22), []],
    ['a password without a username on 3.1.1', connect({ password: 'p' }), []],
    ['bytes after the last field', frame(0x10, connect().subarray(2), [0]), []],
    ['NUL in the id', connect({ ...v5, id: 'a\0' }), [0x81]],
    ['a wildcard in the will', connect({ ...v5, will: { topic: '#' } }), [0x82]],
    ['a Receive Maximum of 0', connect({ ...v5, properties: [property.receiveMaximum(0)] }), [0x82]],
    ['a Maximum Packet Size of 0', connect({ ...v5, properties: [property.maximumPacketSize(0)] }), [0x82]],
    ['a Request Problem Information of 2', connect({ ...v5, properties: [property.problemInformation(2)] }), [0x82]],
    ['a Request Response Information of 2', connect({ ...v5, properties: [[0x19, 2]] }), [0x82]],
    ['more than maxConnectSize', connect({ username: 'u', password: 'p'.repeat(2000) }), []],
  ])('with %s never reaches a hook or the broker', async (_, packet, codes) => {
    const broker = await scriptedBroker()
    const { calls, hook } = recorder('authConnect', 'onEnd')
    const device = await dial(
      await testProxy({ broker: { url: broker.url }, hooks: [hook], limits: { maxConnectSize: 1024 } }),
    )
    device.send(packet)
    expect((await device.rest()).map(({ raw }) => raw[3])).toEqual(codes)
    expect([calls, broker.connections]).toEqual([[], []])
  })
})

test('what is not MQTT is closed at once, the log names the likely cause, and a probe is not logged', async () => {
  const broker = await scriptedBroker()
  const proxy = await runningCommand({ broker: { url: broker.url }, limits: { connectTimeout: '1h' } })
  const probe = await dial(proxy)
  probe.socket.end()
  await probe.closed
  for (const first of ['GET / HTTP/1.1\r\n', [0x16, 3, 1, 2, 0, 1], publish('a', 'x'), 'PROXY TCP4 ']) {
    const stranger = await dial(proxy)
    stranger.send(first)
    expect(await stranger.rest()).toEqual([])
  }
  await expect
    .poll(() => proxy.lines('connection closed').map(({ reason }) => reason))
    .toEqual(
      [/HTTP request/, /TLS handshake/, /a PUBLISH/, /PROXY protocol/].map((cause) => expect.stringMatching(cause)),
    )
  expect(broker.connections).toEqual([])
  expect(await metric(proxy, 'mproxy_disconnects_total{cause="protocol"}')).toBe(4)
  expect(await metric(proxy, 'mproxy_disconnects_total{cause="lost"}')).toBe(0)
})

test('one bad connection leaves the others alone', async () => {
  const { proxy, device } = await connectThrough()
  const other = await connectDevice(proxy)
  other.send(publish('#'))
  await other.closed
  expect(await device.publish('a', 'x', { qos: 1 })).toMatchObject({ cmd: 'puback' })
})
