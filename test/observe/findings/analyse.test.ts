// What takes minutes or hours, as events with made-up times.
import { expect, test } from 'vitest'
import { analyse } from '../../../src/observe/findings/analyse.ts'
import { CLIENT, packet, published, TIME } from '../../support/inspect.ts'

let connections = 0
const at = (seconds) => TIME + seconds * 1000

/** One connection, from `from` to `to` seconds. */
function visit(from, to, cause, { who, refusal, ...end } = {}) {
  const client = { ...CLIENT, connection: `c-${++connections}`, ...who }
  const denials = refusal && [{ action: 'connect', by: 'auth', reason: refusal, code: refusal }]
  return [
    packet('connect', { time: at(from), client, keepAlive: 60, denials, outcome: refusal ? 'dropped' : 'passed' }),
    ...(refusal ? [] : [packet('connack', { time: at(from), client, code: 0, direction: 'down' })]),
    ...(cause ? [{ type: 'closed', time: at(to), client, cause, reason: cause, ...end }] : []),
  ]
}

const every = (seconds, count, make) => Array.from({ length: count }, (_, turn) => make(turn * seconds, turn)).flat()
const inOrder = (events) => events.toSorted((a, b) => a.time - b.time)
const codesOf = async (events, options = {}) =>
  (await analyse(inOrder(events), options)).findings.map(({ code }) => code)
const SILENT = { hint: 'probably a missed keep-alive: silent for 90s, with a keep-alive of 60s' }
const note = (seconds, code) => ({ type: 'note', time: at(seconds), client: CLIENT, code, detail: code })
const alternating = (turn) => ({ who: { address: `10.0.0.${turn % 2}` } })

test.each([
  ['a cron job every 2s', every(2, 500, (t) => visit(t, t + 0.05, 'client'))],
  ['a cron job every 2s that never says goodbye', every(2, 500, (t) => visit(t, t + 0.05, 'lost'))],
  ['a sleepy sensor that replaces its own dead connection', every(20, 100, (t) => visit(t, t + 20.01, 'broker'))],
  [
    'the same, with a new address each time',
    every(20, 100, (t, turn) => visit(t, t + 20.01, 'broker', { who: { address: `10.0.1.${turn}` } })),
  ],
  ['a phone between two networks', every(600, 20, (t, turn) => visit(t, t + 600.01, 'broker', alternating(turn)))],
  ['a rolling restart of proxies', every(5, 20, (t) => visit(t, t + 4, 'shutdown'))],
  ['a rolling restart of brokers', every(45, 9, (t) => visit(t, t + 44, 'broker'))],
  ['an outage of 40s', [...every(1, 40, (t) => visit(t, t, 'broker', { refusal: 'unavailable' })), ...visit(41)]],
  ['one missed keep-alive, and back', [...visit(0, 500, 'broker', SILENT), ...visit(520)]],
  [
    'a password that is mistyped once a day',
    every(86_400, 9, (t) => visit(t, t, 'refused', { refusal: 'bad-credentials' })),
  ],
  [
    'one id in two tenants',
    every(2, 20, (t, turn) => visit(t, t + 40, 'broker', { who: { tenant: `t${turn % 2}`, id: `d${turn >> 1}` } })),
  ],
  ['a subscriber that fell behind once', [note(0, 'not-reading'), note(5, 'reading-again')]],
  [
    'refusals in shadow mode',
    every(1, 20, (t) =>
      published('a', '', {
        time: at(t),
        denials: [{ action: 'publish', topic: 'a', by: 'acl', reason: 'no', shadow: true }],
      }),
    ),
  ],
])('no finding: %s', async (_name, events) => expect(await codesOf(events)).toEqual([]))

test.each([
  ['reconnect-loop', 'twice a second', every(0.5, 8, (t) => visit(t, t + 0.05, 'client'))],
  ['reconnect-loop', 'closed by the broker, with a backoff', every(60, 5, (t) => visit(t, t + 1, 'broker'))],
  ['reconnect-loop', 'an outage of minutes', every(10, 20, (t) => visit(t, t, 'broker', { refusal: 'unavailable' }))],
  ['shared-id', 'with a long backoff', every(120, 4, (t, turn) => visit(t, t + 120.01, 'broker', alternating(turn)))],
  ['missed-keep-alive', 'twice', [...every(600, 2, (t) => visit(t, t + 500, 'broker', SILENT)), ...visit(1200)]],
  ['slow-subscriber', 'three times', every(60, 3, (t) => [note(t, 'not-reading'), note(t + 5, 'reading-again')])],
  [
    'oversized',
    'for the broker',
    visit(0, 1, 'broker', { reason: 'the broker disconnected the client with code 0x95' }),
  ],
])('%s: %s', async (code, _name, events) => expect(await codesOf(events)).toEqual([code]))

test('a problem that has stopped ages out of a running proxy, the later the rarer it was, and stays in a recording', async () => {
  const failing = (seconds) => every(seconds, 3, (t) => visit(t, t, 'refused', { refusal: 'bad-credentials' }))
  expect(await codesOf(failing(1), { now: at(590) })).toEqual(['failing-login'])
  expect(await codesOf(failing(1), { now: at(610) })).toEqual([])
  expect(await codesOf(failing(1800), { now: at(3600 + 1700) })).toEqual(['failing-login'])
  expect(await codesOf([...failing(1), ...visit(90_000, 90_000, 'refused', { refusal: 'banned' })])).toEqual([
    'failing-login',
  ])
})

test('missing acknowledgements count only where the events are complete', async () => {
  const deliveries = every(1, 5, (t, turn) =>
    published('a', '', { time: at(t), direction: 'down', qos: 1, packetId: turn + 1 }),
  )
  const acks = every(1, 5, (t, turn) => packet('puback', { time: at(t + 0.1), packetId: turn + 1, code: 0 }))
  const complete = { from: TIME, until: () => at(60) }
  expect(await codesOf(deliveries, { complete })).toEqual(['slow-subscriber'])
  expect(await codesOf([...deliveries, ...acks], { complete })).toEqual([])
  expect(await codesOf([...deliveries, { type: 'gap', time: at(6), missed: 5, cause: 'slow' }], { complete })).toEqual(
    [],
  )
  expect(await codesOf(deliveries)).toEqual([])
})

test('with more devices than it can follow, it says so, bounds its answer, and lets the event loop run', async () => {
  function* events() {
    for (let turn = 0; turn < 21_000; turn++)
      yield { ...note(0, 'throttled'), client: { ...CLIENT, connection: `c${turn}`, id: `d${turn}` } }
  }
  let hasRun = false
  setImmediate(() => {
    hasRun = true
  })
  const { findings, notes } = await analyse(events(), {})
  expect([findings.length, notes.length, hasRun]).toEqual([1000, 2, true])
})
