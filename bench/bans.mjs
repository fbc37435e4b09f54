// Logins with and without many bans, through a real mproxy and Mosquitto; then the longest turn of the event loop while the
// bans are compacted, and while a reload changes the plans of many clients. Exits with 1 if a requirement is missed.
// After `npm run build`: node bench/bans.mjs [BANS] [ROUNDS]
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { pino } from 'pino'
import { Chain } from '../dist/src/chain/chain.js'
import { ClientRecord } from '../dist/src/chain/client-record.js'
import { loadConfig } from '../dist/src/config/load.js'
import { createPolicy } from '../dist/src/policy/built-ins.js'
import { systemClock } from '../dist/src/runtime/clock.js'
import { fleet, hangUp } from './devices.mjs'
import { freePort, launchMproxy, startMosquitto } from './processes.mjs'
import { median } from './support.mjs'

const [BANS = 100_000, ROUNDS = 15] = process.argv.slice(2).map(Number)
const LOGINS = 300
const CLIENTS = 50_000
const MOST_SLOWDOWN = 1.15
const LONGEST_TURN_MS = 50

const KINDS = [
  (n) => ({ clientId: `gone-${n}` }),
  (n) => ({ username: `user-${n}` }),
  (n) => ({ tenant: 'acme', clientId: `gone-${n}` }),
  (n) => ({ address: `10.${n % 251}.${(n >> 8) % 256}.0/${8 + (n % 24)}` }),
  (n) => ({ address: `2001:db8:${(n % 65_536).toString(16)}::/${48 + (n % 16)}` }),
]

function banFile(count) {
  const createdAt = new Date().toISOString()
  const bans = Array.from({ length: count }, (_, n) => ({ type: 'ban', id: `b${n}`, ...KINDS[n % 5](n), createdAt }))
  return [{ format: 'mproxy-bans', version: 1 }, ...bans].map((line) => `${JSON.stringify(line)}\n`).join('')
}

async function timed(work) {
  const began = performance.now()
  return [await work(), performance.now() - began]
}

function report(name, value, unit, most = Number.POSITIVE_INFINITY) {
  console.log(`${name}: ${value.toFixed(2)} ${unit}${value > most ? `  MISSED: at most ${most}` : ''}`)
  if (value > most) process.exitCode = 1
}

async function logins() {
  const broker = await startMosquitto()
  const proxies = []
  for (const count of [0, BANS]) {
    const port = await freePort()
    const config = {
      listeners: [{ url: `mqtt://127.0.0.1:${port}` }],
      broker: { url: `mqtt://127.0.0.1:${broker.port}` },
      log: { level: 'error' },
      tenants: {},
      bans: { file: 'bans.jsonl' },
    }
    const files = { 'mproxy.yaml': JSON.stringify(config), 'bans.jsonl': banFile(count) }
    const proxy = await launchMproxy(files, port)
    report(`CPU of a start with ${count} bans`, proxy.cpuMicros() / 1000, 'ms')
    proxies.push(proxy)
  }
  async function round({ port, cpuMicros }) {
    const before = cpuMicros()
    hangUp(await fleet(port, LOGINS))
    return cpuMicros() - before
  }
  const ratios = []
  while (ratios.length < ROUNDS) ratios.push((await round(proxies[1])) / (await round(proxies[0])))
  report(`CPU of a login with ${BANS} bans, against none`, median(ratios), 'times', MOST_SLOWDOWN)
  for (const program of [...proxies, broker]) await program.stop()
}

/** In CPU time, which other programs do not lengthen. It includes the garbage collector's threads. */
async function longestTurn(name, work, turnsAfter = 0) {
  let [longest, last, left, done] = [0, process.cpuUsage(), turnsAfter, false]
  const working = work().finally(() => (done = true))
  while (!done || left-- > 0) {
    await new Promise(setImmediate)
    const { user, system } = process.cpuUsage(last)
    last = process.cpuUsage()
    longest = Math.max(longest, (user + system) / 1000)
  }
  await working
  report(`longest turn ${name}`, longest, 'ms', LONGEST_TURN_MS)
}

async function turns() {
  const folder = mkdtempSync(join(tmpdir(), 'mproxy-bench-'))
  const file = join(folder, 'bans.jsonl')
  // Without its last line end, it is compacted at the first change.
  writeFileSync(file, banFile(BANS).trimEnd())
  const records = []
  function* clients(slot) {
    for (const record of records) yield record.view(slot)
  }
  const policy = createPolicy({ log: pino({ level: 'silent' }), userHooks: [], clients, brokerOf: () => ({}) })
  const chain = new Chain(policy.slots, systemClock, { fault: console.error })
  const configured = (rate, tenant) => {
    const plan = (n) => ({
      name: `p${n}`,
      when: { clientId: `dev-${n}*` },
      client: { messagesPerSecond: rate },
      tenant,
    })
    return loadConfig({
      values: { bans: { file }, limits: { plans: Array.from({ length: 20 }, (_, n) => plan(n + 10)) } },
    })
  }
  const [first, second] = [configured(10), configured(20, { connections: 1000 })]
  const commit = await policy.prepare(first)
  commit(chain)
  await longestTurn(`of compacting ${BANS} bans`, () => policy.bans.add({ clientId: 'one-more' }))
  for (let n = 0; n < CLIENTS; n++) {
    const record = new ClientRecord({}, { address: `172.16.${n >> 8}.${n % 256}` }, { id: `dev-${n}` }, chain.size)
    record.tenant = 'acme'
    chain.notify(chain.steps.onConnect, record)
    records.push(record)
  }
  const [, took] = await timed(() => records.filter((record) => policy.bans.find(record.view(0))))
  report(`looking a client up among ${BANS} bans`, (took * 1000) / CLIENTS, 'µs')
  await longestTurn(`of a ban with ${CLIENTS} clients`, () => policy.bans.add({ address: '192.0.2.0/24' }))
  await longestTurn(`of new plans for ${CLIENTS} clients`, async () => (await policy.prepare(second))(chain), 500)
  await policy.close()
  rmSync(folder, { recursive: true })
}

await logins()
await turns()
