// npm run bench [-- --only REGEX --rounds N --seconds S --against REF --limit RATIO].
// The method is in docs/reference/performance.md. Linux only.
import { cpus } from 'node:os'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { parseArgs } from 'node:util'
import { buildCommit } from './commit.mjs'
import { churn, filling, idle, stalledSubscriber, subscribing, traffic } from './load.mjs'
import { startHaproxy, startMosquitto, startMproxy, WORKING_TREE } from './processes.mjs'
import { startReflector } from './reflector.mjs'
import { alternate, certificates, frames, median } from './support.mjs'

const { values: flags } = parseArgs({
  options: {
    only: { type: 'string', default: '' },
    rounds: { type: 'string', default: '15' },
    seconds: { type: 'string', default: '0.25' },
    against: { type: 'string' },
    limit: { type: 'string', default: '1.1' },
  },
})
const [rounds, seconds, mostRatio] = ['rounds', 'seconds', 'limit'].map((name) => {
  if (Number(flags[name]) > 0) return Number(flags[name])
  console.error(`--${name} takes a number above 0`)
  return process.exit(2)
})
const baseline = flags.against === undefined ? undefined : buildCommit(flags.against)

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
  if (value <= most) return most
  process.exitCode = 1
  return `${most}: MISSED`
}

let rowsMeasured = 0

/** Prints those of the rows, each a name and what measures its other cells, that --only asks for. */
async function table(heads, rows) {
  const wanted = rows.filter(([name]) => new RegExp(flags.only).test(name))
  if (wanted.length === 0) return
  console.log()
  row(...heads)
  row(...heads.map(() => '---'))
  for (const [name, measure] of wanted) {
    // Printed however the row ends: a stalled load or a socket's error does not come through `measure`.
    const aborted = () => console.error(`the row "${name}" was aborted`)
    process.once('exit', aborted)
    row(name, ...(await measure()))
    process.off('exit', aborted)
    rowsMeasured++
  }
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

const SHAPES = [
  ...RELAYED.map(([name, shape, most]) => [name, traffic, shape, most]),
  ['a connection set up and ended', churn, {}],
]
const THROUGH_MOSQUITTO = Object.entries({ single, fleet, burst }).map(([name, shape]) => [`Mosquitto, ${name}`, shape])
const beforeMosquitto = (tree) => [startMosquitto, (...started) => startMproxy(started.at(-1).port, { tree })]

/** The median of three fresh proxies. */
async function idleMemory(connections, key, tree) {
  const values = []
  while (values.length < 3)
    values.push((await using([mproxy({ fresh: true, tree })], (proxy) => idle(proxy, connections)))[key])
  return median(values)
}

/** Name, what measures it in a tree, and its limit. */
const MEMORY = [
  ['memory at start, MiB', (tree) => idleMemory(1, 'startMiB', tree), 90],
  ['memory per idle connection, of 5,000, KiB', (tree) => idleMemory(5000, 'kiBEach', tree), 12],
  [
    'memory added while 1 GiB is published to a stalled subscriber, MiB',
    (tree) => using(beforeMosquitto(tree), async (broker, proxy) => (await stalledSubscriber(proxy, broker)).grownMiB),
  ],
]

/** Name, load, shape, and the most CPU that it may take with history on, as a multiple of that with history off. */
const HISTORY_CPU = [
  ['history: burst', traffic, burst, 1.2],
  ['history: fleet', traffic, fleet, 1.2],
  ['history: fleet, tenants on', traffic, { ...fleet, tenants: true }, 1.2],
  ['history: a connection set up and ended', churn, {}],
]

const HISTORY_MIB = 16
/** Name, shape, and the most MiB that history may add: its size, and the overhead that docs/reference/history.md states. */
const HISTORY_MEMORY = [
  ['history: memory, 10,000 devices, half of them connected', { devices: 10_000, staying: 5000 }, 2 * HISTORY_MIB + 5],
  ['history: memory, a new client id at each of 20,000 connects', { devices: 20_000 }, 2 * HISTORY_MIB],
]

async function historyTables() {
  const [off, on] = [{ history: false }, { history: { size: `${HISTORY_MIB}MiB` } }]
  await table(
    ['CPU', 'history off, µs', 'on, µs', 'ratio', 'limit'],
    HISTORY_CPU.map(([name, load, shape, most]) => [
      name,
      async () => {
        const starts = [off, on].map((setting) => mproxy({ ...shape, ...setting }))
        const [without, kept, ratio] = await using(starts, (...both) =>
          compare(...both.map((each) => load(each, shape))),
        )
        return [without.cpuMicros, kept.cpuMicros, ratio, limit(ratio, most)]
      },
    ]),
  )
  await table(
    ['resident memory', 'history off, MiB', 'on, MiB', 'added', 'limit'],
    HISTORY_MEMORY.map(([name, shape, most]) => [
      name,
      async () => {
        const measure = (setting) => using([mproxy(setting)], (proxy) => filling(proxy, shape))
        const [without, kept] = [await measure(off), await measure(on)]
        return [without, kept, kept - without, limit(kept - without, most)]
      },
    ]),
  )
}

/** In this process, since sockets would gather the pieces up again. */
async function framing({ tree }, size) {
  const { Framer } = await import(pathToFileURL(join(tree, 'dist/src/wire/framer.js')))
  const packet = frames.publish('a', Buffer.alloc(size))
  function round() {
    const framer = new Framer()
    const before = process.cpuUsage()
    for (let at = 0; at < packet.length; at++) {
      framer.push(packet.subarray(at, at + 1))
      if (framer.next() !== (at === packet.length - 1)) throw new Error('the packet did not come out whole')
    }
    const { user, system } = process.cpuUsage(before)
    return { cpuMicros: (user + system) / packet.length }
  }
  return { round }
}

const perKiB = (shape) => async (proxy, kiB) => {
  const { round } = await traffic(proxy, { ...shape, payload: kiB * 1024 })
  return { round: async (time) => ({ cpuMicros: (await round(time)).cpuMicros / kiB }) }
}

/** Name, size, the load at a size, and mproxy's options at a size. */
const TENFOLD = [
  ['tenfold: a message, 500 connections', 500, (proxy, connections) => traffic(proxy, { ...fleet, connections })],
  [
    'tenfold: a message on a new topic, 1,000 rules',
    1000,
    (proxy) => traffic(proxy, { ...burst, newTopics: true }),
    (rules) => ({ rules }),
  ],
  ['tenfold: a subscription, 1,000 to a connection', 1000, subscribing],
  ['tenfold: a KiB of payload, 64 to a message, 4 in flight', 64, perKiB({ ...large, connections: 1 })],
  ['tenfold: a KiB of payload, 64 to a message, 40 in flight', 64, perKiB(large)],
  ['tenfold: a KiB of payload, 640 to a message, 40 in flight', 640, perKiB(large)],
  ['tenfold: a byte of a 200 KB packet that comes byte by byte', 200_000, framing],
]

/** Compares a load on two sides, each a tree and a size. */
const atSizes = (sides, load, options = () => ({})) =>
  using(
    sides.map(([tree, size]) => mproxy({ ...options(size), tree })),
    (...proxies) => compare(...sides.map(([tree, size], side) => load({ ...proxies[side], tree }, size))),
  )

async function workingTreeAlone() {
  await table(
    ['shape', 'HAProxy, µs', 'mproxy, µs', 'ratio', 'limit', 'mproxy, per second'],
    SHAPES.map(([name, load, shape, most]) => [
      name,
      async () => {
        const [relay, proxy, ratio] = await against(load, shape)
        return [relay.cpuMicros, proxy.cpuMicros, ratio, limit(ratio, most), proxy.perSecond]
      },
    ]),
  )
  await table(
    ['memory', 'mproxy', 'limit'],
    MEMORY.map(([name, measure, most]) => [name, () => measure().then((value) => [value, limit(value, most)])]),
  )
  await historyTables()
  await table(
    ['through Mosquitto', 'messages per second', 'with mproxy', 'p50, µs', 'with mproxy', 'p99, µs', 'with mproxy'],
    THROUGH_MOSQUITTO.map(([name, shape]) => [
      name,
      () =>
        // A broker each, or the two fleets would throw each other out.
        using([...beforeMosquitto(), startMosquitto], async (_, proxy, direct) => {
          const loads = [direct, proxy].map((target) => traffic(target, { ...shape, timed: true }))
          const both = (await compare(...loads)).slice(0, 2)
          return [
            ...both.map(({ perSecond }) => perSecond / 2),
            ...both.map(({ p50 }) => p50),
            ...both.map(({ p99 }) => p99),
          ]
        }),
    ]),
  )
  await table(
    ['at ten times the size', 'µs', 'at ten times, µs', 'ratio'],
    TENFOLD.map(([name, size, load, options]) => [
      name,
      async () => {
        const sides = [size, size * 10].map((each) => [WORKING_TREE, each])
        const [once, tenTimes, ratio] = await atSizes(sides, load, options)
        return [once.cpuMicros, tenTimes.cpuMicros, ratio]
      },
    ]),
  )
}

async function againstCommit({ name: commit, tree }) {
  const trees = [tree, WORKING_TREE]
  const cpuRow = (name, measure) => [
    name,
    async () => {
      const [theirs, ours, ratio] = await measure()
      return [theirs.cpuMicros, ours.cpuMicros, ratio, limit(ratio, mostRatio)]
    },
  ]
  const shapeRow = ([name, load, shape]) => {
    const starts = trees.map((each) => mproxy({ ...shape, tree: each }))
    return cpuRow(name, () => using(starts, (...proxies) => compare(...proxies.map((proxy) => load(proxy, shape)))))
  }
  const mosquittoRow = ([name, shape]) =>
    cpuRow(name, () =>
      using(trees.flatMap(beforeMosquitto), (_, theirs, __, ours) =>
        compare(traffic(theirs, shape), traffic(ours, shape)),
      ),
    )
  const tenfoldRows = ([name, size, load, options]) => {
    const at = (times) => () =>
      atSizes(
        trees.map((each) => [each, size * times]),
        load,
        options,
      )
    return [cpuRow(name, at(1)), cpuRow(`${name}, at ten times`, at(10))]
  }
  await table(
    ['CPU', `${commit}, µs`, 'working tree, µs', 'ratio', 'limit'],
    [...SHAPES.map(shapeRow), ...THROUGH_MOSQUITTO.map(mosquittoRow), ...TENFOLD.flatMap(tenfoldRows)],
  )
  await table(
    ['memory', commit, 'working tree', 'limit'],
    MEMORY.map(([name, measure, most]) => [
      name,
      async () => {
        const [theirs, ours] = [await measure(tree), await measure()]
        return [theirs, ours, limit(ours, most)]
      },
    ]),
  )
}

await (baseline ? againstCommit(baseline) : workingTreeAlone())
if (rowsMeasured === 0) {
  console.error(`no row's name matches --only ${flags.only}`)
  process.exitCode = 2
}
process.exit()
