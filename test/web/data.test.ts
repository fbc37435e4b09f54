import fc from 'fast-check'
import { expect, test } from 'vitest'
import { matchesGrep } from '../../src/observe/decoders/grep.ts'
import { Selection } from '../../src/observe/events/selection.ts'
import { Capture, MOST_CAPTURED } from '../../src/web/data/capture.ts'
import { DeviceLog } from '../../src/web/data/device-log.ts'
import { draftOf, requestOf } from '../../src/web/data/draft.ts'
import { difference, fieldsOf, numbersOf } from '../../src/web/data/fields.ts'
import { isSelected } from '../../src/web/data/selection.ts'
import { MOST_MESSAGES, TopicLog } from '../../src/web/data/topic-log.ts'
import { MOST_ROWS, TrafficLog } from '../../src/web/data/traffic-log.ts'

const client = { id: 'a', connection: 'c1' }
const publish = (more) => ({ type: 'publish', time: 1, direction: 'up', client, topic: 't', payload: '', ...more })
const json = (payload) => ({ payload })

test('the page’s filters select what the proxy’s do', () => {
  const word = (...units) => fc.string({ unit: fc.constantFrom(...units), maxLength: 4 })
  const topic = fc.constantFrom('a', 'a/b', 'b/b', '$SYS/a')
  const filter = fc.constantFrom('#', 'a/+', '+/b', 'a', '$SYS/#')
  const common = {
    client: fc.record(
      { id: word('a', 'b'), tenant: word('a'), connection: word('c') },
      { requiredKeys: ['id', 'connection'] },
    ),
  }
  const message = { topic, payload: word('x', 'y') }
  const event = fc.oneof(
    fc.record({
      ...common,
      ...message,
      type: fc.constant('publish'),
      broker: fc.record(message, { requiredKeys: [] }),
    }),
    fc.record({ ...common, type: fc.constant('connect'), will: fc.record(message) }),
    fc.record({
      ...common,
      type: fc.constant('subscribe'),
      filters: fc.array(fc.record({ filter }), { maxLength: 2 }),
    }),
    fc.record({ ...common, type: fc.constant('puback'), denials: fc.array(fc.record({ topic }), { maxLength: 1 }) }),
    fc.record({ ...common, type: fc.constant('closed'), cause: fc.constantFrom('protocol', 'lost') }),
  )
  const selection = fc.oneof(
    ...Object.entries({
      topic: filter,
      clientId: word('a', 'b', '*'),
      tenant: word('a', '*'),
      connection: word('c'),
      denied: fc.constant(true),
      types: fc.subarray(['publish', 'closed']),
      grep: fc.constantFrom('x', 'xy'),
    }).map(([name, value]) => fc.record({ [name]: value })),
  )
  const agrees = (each, given) =>
    void expect(isSelected(each, given)).toBe(
      new Selection(given).takes(each) && (!given.grep || matchesGrep(each, given.grep)),
    )
  fc.assert(fc.property(event, selection, agrees), { seed: 1, numRuns: 3000 })
})

test('a capture is bounded, and asks the next tap only for what came after its last event', () => {
  const capture = new Capture(new TrafficLog(), '15m')
  capture.opened({ time: 9000 })
  expect(capture.since).toBe('15m')
  for (let time = 1; time <= MOST_CAPTURED + 5; time++) capture.take(publish({ time }), 10)
  expect([capture.events().length, capture.since]).toEqual([MOST_CAPTURED, String(MOST_CAPTURED + 6)])
})

test('a device’s messages do not push out its connections', () => {
  const log = new DeviceLog()
  const other = { ...client, connection: 'c0' }
  for (const more of [{ type: 'connect' }, { type: 'connack', code: 5 }, { type: 'closed' }])
    log.take({ time: 0, client: other, ...more }, 1)
  for (let count = 0; count <= MOST_ROWS; count++) log.take(publish(), 1)
  expect(log.connections().map(({ accepted }) => accepted)).toEqual([false, true])
})

test('a topic has each message once, however many got it, and a repeated value each time', () => {
  const log = new TopicLog('t')
  const to = (connection, payload) => publish({ direction: 'down', client: { connection }, payload })
  const events = [
    publish(json('1')),
    publish(json('2')),
    to('x', '1'),
    to('y', '1'),
    to('x', '2'),
    to('x', '3'),
    to('y', '3'),
    to('x', '3'),
  ]
  for (const event of [...events, publish({ payload: '4', outcome: 'dropped' })]) log.take(event, 1)
  expect(log.messages.map(({ message }) => message.payload)).toEqual(['1', '2', '3', '3'])
  for (let count = 0; count < MOST_MESSAGES; count++) log.take(publish(), 1)
  expect(log.messages).toHaveLength(MOST_MESSAGES)
})

test('numbers are found at any depth, in quotes, and by a Sparkplug metric’s name', () => {
  const numbers = (content) => Object.fromEntries(numbersOf(fieldsOf(content)))
  expect(numbers(json('{"a":{"b":[1,{"c":"2.5"},[]]},"a.b":true,"s":"x","e":"","huge":1e999}'))).toEqual({
    'a.b[0]': 1,
    'a.b[1].c': 2.5,
    '["a.b"]': 1,
  })
  expect(numbers(json(' -3 '))).toEqual({ value: -3 })
  expect(numbers({ decoded: { format: 'sparkplug', value: { metrics: [{ name: 'Motor/RPM', value: 7 }] } } })).toEqual({
    'Motor/RPM': 7,
  })
  expect(fieldsOf(json(`${'['.repeat(2000)}1${']'.repeat(2000)}`))).toBeUndefined()
})

test('a difference is by field and exact, or else by word or byte', () => {
  expect(
    difference(json('{"n":12345678901234567890,"k":1,"old":0}'), json('{"k":1,"n":12345678901234567891}')).changes,
  ).toEqual([
    { path: 'n', before: '12345678901234567890', after: '12345678901234567891' },
    { path: 'old', before: '0', after: undefined },
  ])
  expect(difference(json('door is open now'), json('door is shut now'))).toMatchObject({
    before: 'open',
    after: 'shut',
    end: ' now',
  })
  expect(difference({ payload: 'AAEC', encoding: 'base64' }, { payload: 'AP8C', encoding: 'base64' })).toMatchObject({
    before: '01 ',
    after: 'ff ',
  })
  expect(difference(json('on'), json('on'))).toEqual({ kind: 'same' })
})

test('a message that is sent again has the same bytes, and goes where the first went', () => {
  const again = (more) =>
    requestOf(draftOf(publish({ client: { tenant: 'acme' }, ...more }), { tenants: true, caller: {} }))
  expect(again({ broker: { topic: 'tenants/acme/t' }, payload: 'a\r\n' })).toMatchObject({
    topic: 't',
    tenant: 'acme',
    payload: 'YQ0K',
    encoding: 'base64',
  })
  expect(again({ broker: { topic: 'tenants/acme/new', payload: 'b' } })).toMatchObject({
    topic: 'tenants/acme/new',
    tenant: undefined,
    payload: 'b',
  })
  expect(again({ properties: { contentType: 'x', subscriptionIdentifier: [1] } }).properties).toEqual({
    contentType: 'x',
  })
})
