import { expect, test } from 'vitest'
import { deny } from '../../src/index.ts'
import { bytes, connack, pingreq, property, suback, subscribe, unsubscribe } from '../support/frames.ts'
import { recorder } from '../support/gate.ts'
import { connectThrough } from '../support/proxy.ts'

const v5 = { version: 5 }
const unlessNo = (_, { filter }) => filter !== 'no'
const REFUSED = [
  [3, 0x80],
  [4, 0x80],
  [5, 0x87],
]

test.each(REFUSED)('a refused filter keeps its place in the SUBACK (version %s)', async (version, code) => {
  const { device, broker } = await connectThrough({ authSubscribe: async (...args) => unlessNo(...args) }, { version })
  expect(await device.subscribe(['a', 'no', 'c'], { qos: 1, id: 3 })).toEqual([1, code, 1])
  expect((await broker.next()).raw).toEqual(subscribe(['a', 'c'], { version, qos: 1, id: 3 }))
})

test.each(REFUSED)('with all filters refused, nothing goes to the broker (version %s)', async (version, code) => {
  const { device, broker } = await connectThrough({ authSubscribe: unlessNo }, { version })
  expect(await device.subscribe(['no', 'no'])).toEqual([code, code])
  await device.sync()
  expect(broker.unread).toMatchObject([{ raw: pingreq }])
})

test('the broker’s codes and ours are merged, and onSubscribe runs for what was granted', async () => {
  const { calls, hook } = recorder('onSubscribe', 'onDeny')
  const answers = { subscribe: () => suback([0x8f, 1], v5) }
  const { device } = await connectThrough({ ...hook, authSubscribe: unlessNo }, { ...v5, answers })
  expect(await device.subscribe(['a', 'no', 'c'], { qos: 2 })).toEqual([0x8f, 0x87, 1])
  expect(calls).toEqual([
    ['onDeny', 'no'],
    ['onDeny', 'a'],
    ['onSubscribe', 'c'],
  ])
})

test('an MQTT 5 device is told why', async () => {
  const { device } = await connectThrough({ authSubscribe: () => deny('not yours') }, v5)
  device.send(subscribe(['a'], v5))
  expect((await device.next()).raw).toEqual(suback([0x87], { ...v5, properties: [property.reason('not yours')] }))
})

test('a rewrite keeps the group, the options and the properties', async () => {
  const seen = []
  const authSubscribe = (_, subscription) => {
    seen.push(subscription.toJSON())
    Object.assign(subscription, { filter: `x/${subscription.filter}`, qos: 1 })
  }
  const authConnect = ({ upstream }) => void Object.assign(upstream, { prefix: 'p/' })
  const { device, broker } = await connectThrough({ authSubscribe, authConnect }, v5)
  const options = { ...v5, properties: [property.user('b', '1'), property.subscriptionId(300), property.user('a', '')] }
  device.send(subscribe(['$share/g/a/#', '$queue/+', '$queue'], { ...options, qos: 0x2a }))
  expect((await broker.next()).raw).toEqual(
    subscribe(['$share/g/p/x/a/#', '$queue/p/x/+', 'p/x/$queue'], { ...options, qos: 0x29 }),
  )
  expect(seen).toEqual([
    { filter: 'a/#', qos: 2, share: 'g' },
    { filter: '+', qos: 2, share: '$queue' },
    { filter: '$queue', qos: 2, share: undefined },
  ])
})

test.each([{ filter: 'a/#/b' }, { filter: '' }, { filter: null }, { qos: 3 }, { share: 'g' }, { topic: 'b' }])(
  'writing %o refuses the filter',
  async (written) => {
    const { device } = await connectThrough({
      authSubscribe: (_, subscription) => void Object.assign(subscription, written),
    })
    expect(await device.subscribe('a')).toEqual([0x80])
  },
)

test('MQTT 3.1 may repeat a SUBSCRIBE with DUP set', async () => {
  const commands = []
  const onPacket = (_, { subscriptions }) => subscriptions && commands.push(subscriptions)
  const { device, broker } = await connectThrough({ onPacket }, { version: 3 })
  const repeated = bytes([0x8a], subscribe(['a']).subarray(1))
  device.send(repeated)
  expect((await broker.next()).raw).toEqual(repeated)
  expect(commands).toEqual([[{ topic: 'a', qos: 0 }]])
})

test('an unsubscribe keeps the rewrite of its subscription, also before the SUBACK; another is the hook’s to rewrite', async () => {
  const prefixed = (prefix) => (_, subscription) =>
    void Object.assign(subscription, { filter: prefix + subscription.filter })
  const { calls, hook } = recorder('onUnsubscribe')
  const { device, broker } = await connectThrough({
    ...hook,
    authSubscribe: prefixed('s/'),
    authUnsubscribe: prefixed('u/'),
  })
  device.send(subscribe(['a']), unsubscribe(['a', 'old'], { id: 2 }))
  await device.next('unsuback')
  expect((await broker.next('unsubscribe')).unsubscriptions).toEqual(['s/a', 'u/old'])
  expect(calls.map(([, filter]) => filter)).toEqual(['s/a', 'u/old'])
})

test.each([
  [4, undefined, undefined],
  [5, [0, 0x87], [0x87]],
])('a refused unsubscribe is answered, and the subscription stays (version %s)', async (version, some, all) => {
  const { device, broker } = await connectThrough(
    { authUnsubscribe: unlessNo },
    { version, config: { denyAction: 'disconnect' } },
  )
  expect(await device.unsubscribe(['a', 'no'])).toEqual(some)
  expect(await device.unsubscribe(['no'])).toEqual(all)
  await device.sync()
  expect(broker.unread).toMatchObject([{ unsubscriptions: ['a'] }, { cmd: 'pingreq' }])
})

test('an UNSUBACK has no code for a quota, and says "unspecified"', async () => {
  const full = () => deny('full', { code: 'quota-exceeded' })
  const { device } = await connectThrough({ authSubscribe: full, authUnsubscribe: full }, v5)
  expect([await device.subscribe(['a']), await device.unsubscribe(['a'])]).toEqual([[0x97], [0x80]])
})

test('under denyAction: disconnect, one refused filter ends the connection, and none is forwarded', async () => {
  const { device, broker } = await connectThrough(
    { authSubscribe: unlessNo },
    { ...v5, config: { denyAction: 'disconnect' } },
  )
  device.send(subscribe(['a', 'no'], v5))
  expect([await device.rest(), await broker.rest()]).toMatchObject([[{ cmd: 'disconnect', code: 0x87 }], []])
})

test('maxSubscriptions counts those that stand: not repeats, not what the broker refused, not what was given up', async () => {
  const answer = ({ subscriptions, messageId }) =>
    suback(
      subscriptions.map(({ topic }) => (topic === 'no' ? 0x80 : 0)),
      { ...v5, id: messageId },
    )
  const { device } = await connectThrough([], {
    ...v5,
    answers: { subscribe: answer },
    config: { limits: { maxSubscriptions: 2 } },
  })
  expect(await device.subscribe('no')).toEqual([0x80])
  expect(await device.subscribe(['a', 'b', 'a', 'c'])).toEqual([0, 0, 0, 0x97])
  await device.unsubscribe('a')
  expect(await device.subscribe(['c', 'd'])).toEqual([0, 0x97])
})

test('long filters use up maxSubscriptions sooner', async () => {
  const { device } = await connectThrough([], { config: { limits: { maxSubscriptions: 10 } } })
  expect(await device.subscribe(['a', 'b', 'c'].map((letter) => letter.repeat(60_000)))).toEqual([0, 0, 0x80])
})

test('a filter with too many levels is refused', async () => {
  const { device } = await connectThrough([], { config: { limits: { maxTopicLevels: 2 } } })
  expect(await device.subscribe(['a/+', 'a/+/#', '$share/g/a/+'])).toEqual([0, 0x80, 0])
})

test('a SUBSCRIBE that a rewrite makes too large for the broker is refused', async () => {
  const answers = { connect: () => connack({ ...v5, properties: [property.maximumPacketSize(30)] }) }
  const authSubscribe = (_, subscription) =>
    void Object.assign(subscription, { filter: subscription.filter.repeat(15) })
  const { device } = await connectThrough({ authSubscribe }, { ...v5, answers })
  expect([await device.subscribe(['a', 'b']), await device.subscribe(['a'])]).toEqual([[0x97, 0x97], [0]])
})

test('a SUBACK with the wrong number of codes ends the connection', async () => {
  const { device } = await connectThrough([], { answers: { subscribe: () => suback([0]) } })
  device.send(subscribe(['a', 'b']))
  expect(await device.rest()).toEqual([])
})
