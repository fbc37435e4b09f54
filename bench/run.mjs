// npm run bench [-- --only REGEX --rounds N --seconds S]. The method is in docs/performance.md. Linux only.
import { cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { Framer } from '../dist/src/wire/framer.js'
import { churn, idle, stalledSubscriber, subscribing, traffic } from './load.mjs'
import { startHaproxy, startMosquitto, startMproxy } from './processes.mjs'
import { startReflector } from './reflector.mjs'
import { alternate, certificates, frames, median } from './support.mjs'

const { values: flags } = parseArgs({
  options: {
    only: { type: 'string', default: '' },
    rounds: { type: 'string', default: '15' },
    seconds: { type: 'string', default: '0.25' },
  },
})
const [rounds, seconds] = [Number(flags.rounds), Number(flags.seconds)]

const burst = { connections: 10, window: 200 }
const fleet = { connections: 500, window: 1 }
const large = { connections: 10, window: 4, payload: 65_536 }
const single = { connections: 1, window: 1 }
const authority = certificates.certificateAuthority()
const tls = { ...authority.issue('localhost'), ca: authority.cert }

/** Name, shape, and the most CPU that it may take as a multiple of HAProxy's. */
const RELAYED = [
  ['burst', burst, 6],
  ['burst, tenants on', { ...burst, tenants: true }, 12],
  ['burst, 10,000 rules', { ...burst, rules: 10_000 }, 7],
  ['burst, each message on a new topic', { ...burst, newTopics: true }, 15],
  ['fleet', fleet, 1.3],
  ['large', large, 1.8],
  ['single', single, 1.5],
  ['burst, MQTT 5 with properties', { ...burst, version: 5 }],
  ['burst, QoS 1', { ...burst, qos: 1 }],
  ['burst, an async hook', { ...burst, asyncHook: true }],
  ['burst, TLS', { ...burst, tls }],
  ['burst, WebSocket', { ...burst, websocket: true }],
  ['burst, a tap that selects nothing', { ...burst, tap: 'nothing/#' }],
  ['fleet, a tap that selects all', { ...fleet, tap: '#' }],
  ['fleet, TLS', { ...fleet, tls }],
  ['fleet, WebSocket', { ...fleet, websocket: true }],
]

const reflector = await startReflector()
const figure = (value) => Number(value.toPrecision(3)).toLocaleString('en', { maximumFractionDigits: 3 })
const row = (...cells) =>
  console.log(`| ${cells.map((cell) => (typeof cell === 'number' ? figure(cell) : cell)).join(' | ')} |`)

function limit(value, most) {
  if (most === undefined) return ''
  if (value > most) process.exitCode = 1
  return value > most ? `${most}: MISSED` : most
}

/** Prints those of the rows, each a name and what measures its other cells, that --only asks for. */
async function table(heads, rows) {
  const wanted = rows.filter(([name]) => new RegExp(flags.only).test(name))
  if (wanted.length === 0) return
  console.log()
  row(...heads)
  row(...heads.map(() => '---'))
  for (const [name, measure] of wanted) row(name, ...(await measure()))
}

/** Starts the targets, hands them to `use`, and stops them. */
async function using(starts, use) {
  const targets = []
  for (const start of starts) targets.push(await start(...targets))
  const result = await use(...targets)
  for (const target of targets) target.stop()
  return result
}

const mproxy = (options) => () => startMproxy(reflector.port, options)
const haproxy = (options) => () => startHaproxy(reflector.port, options)
const compare = async (...loads) => alternate(await Promise.all(loads), rounds, seconds)
// HAProxy knows no WebSocket here, so it relays the same messages as plain TCP.
const against = (load, shape = {}) =>
  using([haproxy(shape), mproxy(shape)], (relay, proxy) =>
    compare(load(relay, { ...shape, websocket: false }), load(proxy, shape)),
  )

console.log(
  `Node ${process.version}, ${cpus().length} × ${cpus()[0].model}; medians of ${rounds} alternating rounds of ${seconds} s`,
)

await table(
  ['shape', 'HAProxy, µs', 'mproxy, µs', 'ratio', 'limit', 'mproxy, per second'],
  [...RELAYED.map(([name, shape, most]) => [name, traffic, shape, most]), ['a connection set up and ended', churn]].map(
    ([name, load, shape, most]) => [
      name,
      async () => {
        const [relay, proxy, ratio] = await against(load, shape)
        return [relay.cpuMicros, proxy.cpuMicros, ratio, limit(ratio, most), proxy.perSecond]
      },
    ],
  ),
)

/** The median of three fresh proxies. */
async function memory(connections, key, most) {
  const values = []
  while (values.length < 3)
    values.push((await using([mproxy({ fresh: true })], (proxy) => idle(proxy, connections)))[key])
  return [median(values), limit(median(values), most)]
}
const beforeMosquitto = [startMosquitto, (broker) => startMproxy(broker.port)]

await table(
  ['memory', 'mproxy', 'limit'],
  [
    ['memory at start, MiB', () => memory(1, 'startMiB', 90)],
    ['memory per idle connection, of 5,000, KiB', () => memory(5000, 'kiBEach', 14)],
    [
      'memory added while 1 GiB is published to a stalled subscriber, MiB',
      () => using(beforeMosquitto, async (broker, proxy) => [(await stalledSubscriber(proxy, broker)).grownMiB, '']),
    ],
  ],
)

await table(
  ['through Mosquitto', 'messages per second', 'with mproxy', 'p50, µs', 'with mproxy', 'p99, µs', 'with mproxy'],
  Object.entries({ single, fleet, burst }).map(([name, shape]) => [
    `Mosquitto, ${name}`,
    () =>
      // A broker each, or the two fleets would throw each other out.
      using([...beforeMosquitto, startMosquitto], async (_, proxy, direct) => {
        const both = (
          await compare(...[direct, proxy].map((target) => traffic(target, { ...shape, timed: true })))
        ).slice(0, 2)
        return [
          ...both.map(({ perSecond }) => perSecond / 2),
          ...both.map(({ p50 }) => p50),
          ...both.map(({ p99 }) => p99),
        ]
      }),
  ]),
)

/** In this process, since sockets would gather the pieces up again. */
function framing(size) {
  const packet = frames.publish('a', Buffer.alloc(size))
  const framer = new Framer()
  const before = process.cpuUsage()
  for (let at = 0; at < packet.length; at++) {
    framer.push(packet.subarray(at, at + 1))
    if (framer.next() !== (at === packet.length - 1)) throw new Error('the packet did not come out whole')
  }
  const { user, system } = process.cpuUsage(before)
  return { cpuMicros: (user + system) / packet.length }
}

/** What a unit costs at some size and at ten times that. A ratio near 1 is linear cost. */
function tenfold(size, load, options = () => ({})) {
  const [small, big] = [size, size * 10]
  return () =>
    using([mproxy(options(small)), mproxy(options(big))], async (first, second) => {
      const [once, tenTimes, ratio] = await compare(load(first, small), load(second, big))
      return [once.cpuMicros, tenTimes.cpuMicros, ratio]
    })
}

const perKiB = (shape) => async (proxy, kiB) => {
  const { round } = await traffic(proxy, { ...shape, payload: kiB * 1024 })
  return { round: async (time) => ({ cpuMicros: (await round(time)).cpuMicros / kiB }) }
}

await table(
  ['at ten times the size', 'µs', 'at ten times, µs', 'ratio'],
  [
    [
      'tenfold: a message, 500 connections',
      tenfold(500, (proxy, connections) => traffic(proxy, { ...fleet, connections })),
    ],
    [
      'tenfold: a message on a new topic, 1,000 rules',
      tenfold(
        1000,
        (proxy) => traffic(proxy, { ...burst, newTopics: true }),
        (rules) => ({ rules }),
      ),
    ],
    ['tenfold: a subscription, 1,000 to a connection', tenfold(1000, subscribing)],
    ['tenfold: a KiB of payload, 64 to a message, 4 in flight', tenfold(64, perKiB({ ...large, connections: 1 }))],
    ['tenfold: a KiB of payload, 64 to a message, 40 in flight', tenfold(64, perKiB(large))],
    ['tenfold: a KiB of payload, 640 to a message, 40 in flight', tenfold(640, perKiB(large))],
    [
      'tenfold: a byte of a 200 KB packet that comes byte by byte',
      tenfold(200_000, (_, size) => ({ round: () => framing(size) })),
    ],
  ],
)

process.exit()
