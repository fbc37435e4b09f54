// What usage and the audit log add to a burst, and how memory and `GET /api/tenants` grow from 1,000 tenants to 10,000.
// Exits with 1 if a requirement is missed. After `npm run build`: node bench/tenants.mjs [TENANTS] [ROUNDS]
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import net from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { traffic } from './load.mjs'
import { freePort, launchMproxy } from './processes.mjs'
import { startReflector } from './reflector.mjs'
import { alternate, frames, median } from './support.mjs'

const [TENANTS = 10_000, ROUNDS = 15] = process.argv.slice(2).map(Number)
const GROWTH = 10
const MOST_SLOWDOWN = 1.1
const ROUND_SECONDS = 0.3
const AUDIT = { file: 'audit.jsonl', usage: '1s' }
const HEAP = new URL('./heap.mjs', import.meta.url).href

const reflector = await startReflector()

function report(name, value, unit, most = Number.POSITIVE_INFINITY) {
  const isMet = value > 0 && value <= most
  console.log(`${name}: ${value.toFixed(2)} ${unit}${isMet ? '' : `  MISSED: above 0 and at most ${most}`}`)
  if (!isMet) process.exitCode = 1
}

async function start(settings, nodeFlags) {
  const [port, adminPort] = [await freePort(), await freePort()]
  const admin = `http://127.0.0.1:${adminPort}`
  const config = {
    listeners: [{ url: `mqtt://127.0.0.1:${port}` }],
    broker: { url: `mqtt://127.0.0.1:${reflector.port}` },
    admin: { url: admin },
    log: { level: 'error' },
    tenants: { from: '${username}' },
    ...settings,
  }
  return { ...(await launchMproxy({ 'mproxy.yaml': JSON.stringify(config) }, port, { nodeFlags })), admin }
}

async function burst() {
  const proxies = [await start({}), await start({ audit: AUDIT })]
  const loads = []
  for (const proxy of proxies) loads.push(await traffic(proxy, { connections: 10, window: 200 }))
  const [, , ratio] = await alternate(loads, ROUNDS, ROUND_SECONDS)
  if (!/"type":"usage".*"messages":{"up":[1-9]/.test(readFileSync(join(proxies[1].folder, AUDIT.file), 'utf8'))) {
    throw new Error('the audit log has counted no message')
  }
  report('CPU of a burst with usage and the audit log, against tenants alone', ratio, 'times', MOST_SLOWDOWN)
}

/** One device of each of these tenants logs in and leaves. */
async function visit({ port }, first, end) {
  let next = first
  async function work() {
    while (next < end) {
      const socket = net.connect({ port, host: '127.0.0.1', noDelay: true })
      socket.write(frames.connect({ version: 4, id: 'pump', username: `tenant-${next++}`, keepAlive: 0 }))
      await once(socket, 'data')
      await once(socket.end(frames.disconnect()).resume(), 'close')
    }
  }
  await Promise.all(Array.from({ length: 50 }, work))
}

async function heapKiB({ folder, signal }) {
  const read = () => readFileSync(join(folder, 'heap'), 'utf8')
  const before = read()
  signal('SIGUSR2')
  for (let tries = 0; read() === before; tries++) {
    if (tries === 1000) throw new Error('mproxy did not report its heap')
    await sleep(20)
  }
  return Number(read().trimEnd().split('\n').at(-1)) / 1024
}

/** In the proxy's CPU time, which other programs do not lengthen. */
async function listingMs({ admin, cpuMicros }, count) {
  const times = []
  while (times.length < ROUNDS) {
    const before = cpuMicros()
    const { tenants } = await (await fetch(`${admin}/api/tenants`)).json()
    times.push((cpuMicros() - before) / 1000)
    if (tenants.length !== count) throw new Error(`${tenants.length} tenants are listed, not ${count}`)
  }
  return median(times)
}

async function growth() {
  // History would be the larger part of what a visit leaves behind, and has a bound of its own.
  const proxy = await start({ audit: { file: AUDIT.file }, history: false }, ['--expose-gc', '--import', HEAP])
  await visit(proxy, 0, 1)
  await listingMs(proxy, 1)
  const atStart = await heapKiB(proxy)
  const figures = []
  let visited = 1
  for (const count of [Math.ceil(TENANTS / GROWTH), TENANTS]) {
    await visit(proxy, visited, count)
    visited = count
    const [listing, heap] = [await listingMs(proxy, count), (await heapKiB(proxy)) - atStart]
    report(`CPU of GET /api/tenants with ${count} tenants`, listing, 'ms')
    report(`heap that ${count} tenants add`, heap, 'KiB')
    figures.push({ listing, heap })
  }
  const [few, many] = figures
  report(`GET /api/tenants, with ${GROWTH} times the tenants`, many.listing / few.listing, 'times', GROWTH)
  report(`memory, with ${GROWTH} times the tenants`, many.heap / few.heap, 'times', GROWTH)
  proxy.stop()
}

await growth()
await burst()
process.exit()
