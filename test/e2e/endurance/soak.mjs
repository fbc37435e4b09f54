// Runs the built command before a real Mosquitto through every trouble at once. See docs/reference/endurance.md.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { program } from 'commander'
import { wholeNumber } from './options.mjs'
import { Broker } from './soak/broker.mjs'
import { soakDatabase } from './soak/database.mjs'
import { Command } from './soak/proxy.mjs'
import { Service } from './soak/service.mjs'
import { Stream } from './soak/stream.mjs'
import { EVIDENCE, troubles } from './soak/troubles.mjs'

const MIB = 2 ** 20
/** The engine's own tables still grow a little after the warm-up. */
const SLACK = { memory: 2 * MIB, descriptors: 0, timers: 0 }
/** Longer than any wait of the proxy's for a peer that has gone. */
const PATIENCE_MS = 120_000
const WARM_UP_SECONDS = 15

const {
  seconds,
  cap,
  figures,
  database: hasDatabase,
} = program
  .name('npm run test:soak --')
  .option('--seconds <n>', 'how long the troubles last', wholeNumber, 900)
  .option('--cap <MiB>', 'the most resident memory that the proxy may take', wholeNumber, 256)
  .option('--database', 'check logins against a real PostgreSQL, and restart that too')
  .option('--no-figures', 'judge only the messages and the exit, as a short run on a busy machine must')
  .parse()
  .opts()

const folder = mkdtempSync(join(tmpdir(), 'mproxy-soak-'))
const broker = new Broker(folder)
const proxy = new Command(folder)
const service = new Service()
const policy = new Service()
let database
const streams = [
  { tenant: 'a', version: 4, qos: 1 },
  { tenant: 'b', version: 5, qos: 1 },
  { tenant: 'c', version: 4, qos: 2 },
  { tenant: 'd', version: 5, qos: 2 },
].map((kind) => new Stream(kind, broker))

const shown = (name, value) => (name === 'memory' ? `${(value / MIB).toFixed(1)} MiB` : value)
const acknowledged = () => streams.reduce((sum, stream) => sum + stream.acknowledged, 0)

function verdict(holds, text) {
  console.log(`${holds ? 'ok  ' : 'FAIL'}  ${text}`)
  if (!holds) process.exitCode = 1
}

/** Resolves to whether it came to hold in time. */
async function eventually(holds) {
  const until = performance.now() + PATIENCE_MS
  while (!(await holds())) {
    if (performance.now() > until) return false
    await sleep(250)
  }
  return true
}

/** Resolves to the rounds of each trouble. The streams flow meanwhile, and are at rest afterwards. */
async function endure(duration) {
  const until = performance.now() + duration * 1000
  const all = troubles({ proxy, broker, service, policy, database, streams, span: Math.min(8000, duration * 500) })
  for (const stream of streams) stream.paused = false
  const rounds = await Promise.all(
    Object.entries(all).map(async ([name, round]) => {
      let count = 0
      for (; count === 0 || performance.now() < until; count++) await round()
      return `${name} ${count}`
    }),
  )
  // A stream that the last restart has left dead must not pass for one that lost nothing.
  const before = streams.map((stream) => stream.acknowledged)
  const flows = await eventually(() => streams.every((stream, index) => stream.acknowledged > before[index]))
  if (!flows) verdict(false, 'a well-behaved client no longer gets through')
  for (const stream of streams) stream.paused = true
  await eventually(() => streams.every(({ settled }) => settled))
  return rounds
}

/** The least that the proxy holds over some seconds, once only the streams are connected. */
async function baseline() {
  await eventually(async () => (await proxy.metrics())('mproxy_connections ') === 2 * streams.length)
  const samples = []
  for (; samples.length < 8; await sleep(1000)) samples.push(await proxy.holdings())
  return Object.fromEntries(Object.keys(SLACK).map((name) => [name, Math.min(...samples.map((each) => each[name]))]))
}

async function judgeFigures(before) {
  const counted = await proxy.metrics()
  const unseen = EVIDENCE.filter((series) => !(counted(series) > 0))
  verdict(unseen.length === 0, `each trouble shows in the metrics${unseen.map((series) => `; not ${series}`).join('')}`)
  console.log(`      ${counted('mproxy_connections_total')} connections, ${counted('mproxy_denied_total')} refusals`)
  let after
  const isBack = (name) => after[name] <= before[name] + SLACK[name]
  await eventually(async () => {
    after = await baseline()
    return Object.keys(SLACK).every(isBack)
  })
  for (const name of Object.keys(SLACK)) {
    verdict(isBack(name), `${name}: ${shown(name, before[name])} before, ${shown(name, after[name])} after`)
  }
  verdict(proxy.peak <= cap * MIB, `resident memory: at most ${shown('memory', proxy.peak)}, under a cap of ${cap} MiB`)
}

async function soak() {
  const [tcp, websocket] = proxy.urls
  await Promise.all(
    streams.map((stream, index) => (index % 2 ? stream.start(tcp, websocket) : stream.start(websocket, tcp))),
  )
  if (figures) await endure(WARM_UP_SECONDS)
  const before = figures && (await baseline())
  console.log(`      rounds: ${(await endure(seconds)).join(', ')}`)
  for (const { tenant, version, qos, acknowledged, missing, wrongs, settled } of streams) {
    const lost = `${missing.length} lost${missing.length > 0 ? ` (${missing.slice(0, 10)})` : ''}`
    const text = `stream ${tenant}, protocol ${version}, QoS ${qos}: ${acknowledged} acknowledged, ${lost}`
    verdict(
      settled && wrongs.length === 0,
      [text, ...(settled ? [] : ['not at rest']), ...wrongs.slice(0, 3)].join('; '),
    )
  }
  verdict(service.answers >= 2 * acknowledged(), `the hook's service gave ${service.answers} answers`)
  verdict(policy.answers >= 2 * streams.length, `acl.http gave ${policy.answers} answers`)
  if (database) {
    const turnedAway = (await proxy.metrics())('mproxy_denied_total{action="connect",by="auth"')
    verdict(turnedAway > 0, `${turnedAway} logins met an outage of the database`)
  }
  if (figures) await judgeFigures(before)
}

function watch() {
  setInterval(() => {
    console.log(`      ${acknowledged()} acknowledged, resident memory at most ${shown('memory', proxy.peak)}`)
  }, 60_000)
  // As a container's limit would.
  setInterval(() => {
    if (!figures || proxy.child.exitCode !== null || proxy.peak <= cap * MIB) return
    verdict(false, `resident memory reached ${shown('memory', proxy.peak)}, over the cap of ${cap} MiB`)
    process.exit()
  }, 200)
}

process.on('exit', () => {
  proxy.child?.kill('SIGKILL')
  broker.kill()
  rmSync(folder, { recursive: true, force: true, maxRetries: 3 })
})
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1))
setTimeout(
  () => {
    verdict(false, 'the soak itself is stuck')
    process.exit()
  },
  seconds * 1000 + 10 * PATIENCE_MS,
)

try {
  await broker.start()
  await service.start()
  await policy.start()
  if (hasDatabase) database = await soakDatabase()
  proxy.auth = database?.auth
  await proxy.start(broker.url, service.port, policy.port, cap)
  watch()
  await proxy.whileAlive(soak())
  verdict(proxy.defects.length === 0, ['no internal error is logged', ...proxy.defects.slice(0, 3)].join('\n'))
  proxy.child.kill('SIGTERM')
  for (const stream of streams) stream.stop()
  const status = await proxy.exited
  verdict(status === 0, `SIGTERM ends it with status ${status}`)
} catch (error) {
  verdict(false, error.message)
}
await database?.remove()
process.exit()
