// Logins under overload, through a real mproxy and Mosquitto. Exits with 1 if a case misses its requirement.
// After `npm run build`: node bench/logins.mjs [overload|queueing|impatient|fleet|rotation]...
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import http from 'node:http'
import net from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { stringify } from 'yaml'
import { startMosquitto } from './processes.mjs'
import { frames, median } from './support.mjs'

const COMMAND = fileURLToPath(new URL('../dist/cmd/mproxy.js', import.meta.url))
const REQUIRED_SHARE = 0.8
/** The most requests that mproxy has in flight. */
const IN_FLIGHT = 64
const OVERLOAD_SECONDS = 10

/** Admits everyone after `delay` ms, `width` at a time. It queues the rest, and works on for askers that have gone. */
async function startService({ delay, width }) {
  const freeAt = Array(width).fill(0)
  const answered = new Map()
  const server = http.createServer((request, response) => {
    const now = performance.now()
    const place = freeAt.indexOf(Math.min(...freeAt))
    freeAt[place] = Math.max(freeAt[place], now) + delay
    const key = request.resume().headers['x-api-key']
    setTimeout(() => {
      answered.set(key, (answered.get(key) ?? 0) + 1)
      response.writeHead(204).end()
    }, freeAt[place] - now)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return { server, answered, url: `http://127.0.0.1:${server.address().port}` }
}

async function startProxy(brokerPort, serviceUrl) {
  const cwd = mkdtempSync(join(tmpdir(), 'mproxy-bench-'))
  const configure = (key) => {
    const config = {
      listeners: [{ url: 'mqtt://127.0.0.1:0' }],
      broker: { url: `mqtt://127.0.0.1:${brokerPort}` },
      auth: { http: { url: serviceUrl, headers: { 'x-api-key': key } } },
    }
    writeFileSync(join(cwd, 'mproxy.yaml'), stringify(config))
  }
  configure('old')
  const child = spawn(process.execPath, [COMMAND], { cwd, stdio: ['ignore', 'pipe', 'ignore'] })
  const stop = () => {
    child.kill('SIGKILL')
    rmSync(cwd, { recursive: true, force: true })
  }
  process.on('exit', stop)
  let port
  for await (const line of createInterface(child.stdout)) {
    port ??= /"url":"mqtt:.*?:(\d+)/.exec(line)?.[1]
    if (line.includes('"ready"')) break
  }
  if (!port) throw new Error('mproxy did not start')
  child.stdout.resume()
  return { port: Number(port), configure, stop }
}

/** Gives the socket if the device was admitted. With `patience`, it hangs up after so many ms. */
function logIn(port, name, patience) {
  return new Promise((resolve) => {
    const socket = net.connect(port, '127.0.0.1').on('error', () => {})
    const timer = patience && setTimeout(() => socket.destroy(), patience)
    socket.write(frames.connect({ id: name, username: name, password: 'secret', keepAlive: 0 }))
    socket.on('close', () => resolve(undefined))
    socket.once('data', (connack) => {
      clearTimeout(timer)
      if (connack[3] === 0) resolve(socket)
      else socket.destroy()
    })
  })
}

/** Calls `arrive` with 0, 1, 2, … at an even rate. */
async function arrivals(count, seconds, arrive) {
  const began = performance.now()
  for (let next = 0; next < count; await sleep(10)) {
    const due = Math.min(count, ((performance.now() - began) / 1000 / seconds) * count)
    while (next < due) arrive(next++)
  }
}

const capacityOf = ({ delay, width }) => (Math.min(width, IN_FLIGHT) * 1000) / delay

function throughput(perSecond, settings, more) {
  const share = perSecond / capacityOf(settings)
  const text = `${perSecond.toFixed(1)} logins/s of ${capacityOf(settings)} (${Math.round(share * 100)}%); ${more}`
  return { passed: share >= REQUIRED_SHARE, text }
}

async function tenfold({ port }, _service, settings) {
  let admitted = 0
  const refusals = []
  await arrivals(capacityOf(settings) * 10 * OVERLOAD_SECONDS, OVERLOAD_SECONDS, async (index) => {
    const began = performance.now()
    const socket = await logIn(port, `device-${index}`, settings.patience)
    if (socket) admitted++
    else refusals.push(performance.now() - began)
    socket?.end(frames.disconnect())
  })
  return throughput(admitted / OVERLOAD_SECONDS, settings, `the median refusal took ${Math.round(median(refusals))} ms`)
}

async function fleet({ port }, _service, settings) {
  const [count, began] = [5000, performance.now()]
  const deadline = began + (2000 * count) / capacityOf(settings)
  const devices = []
  async function keepTrying(name) {
    while (performance.now() < deadline) {
      const socket = await logIn(port, name)
      if (socket) return socket.end(frames.disconnect())
      await sleep(1000 + Math.random() * 2000)
    }
  }
  await arrivals(count, 8, (index) => devices.push(keepTrying(`device-${index}`)))
  const admitted = (await Promise.all(devices)).filter(Boolean).length
  const seconds = (performance.now() - began) / 1000
  const { passed, text } = throughput(
    admitted / seconds,
    settings,
    `${admitted} of ${count} in after ${seconds.toFixed(1)} s`,
  )
  return { passed: passed && admitted === count, text }
}

async function rotation({ port, configure }, { answered }) {
  const count = 300
  const sockets = await Promise.all(Array.from({ length: count }, (_, index) => logIn(port, `device-${index}`)))
  const began = performance.now()
  configure('new')
  const verified = () => answered.get('new') ?? 0
  while (verified() < count && performance.now() - began < 20_000) await sleep(20)
  const seconds = (performance.now() - began) / 1000
  await sleep(500)
  const lost = sockets.filter((socket) => !socket || socket.destroyed).length
  const text = `${lost} of ${count} disconnected; ${verified()} verified again in ${seconds.toFixed(1)} s`
  return { passed: lost === 0 && verified() === count, text }
}

const CASES = {
  overload: { run: tenfold, delay: 500, width: 1000 },
  queueing: { run: tenfold, delay: 200, width: 4 },
  impatient: { run: tenfold, delay: 200, width: 8, patience: 1000 },
  fleet: { run: fleet, delay: 500, width: 1000 },
  rotation: { run: rotation, delay: 200, width: 1000 },
}

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(CASES)
const unknown = names.find((name) => !Object.hasOwn(CASES, name))
if (unknown) throw new Error(`unknown case "${unknown}"; choose from ${Object.keys(CASES).join(', ')}`)

const broker = await startMosquitto()
let failed = false
for (const name of names) {
  const settings = CASES[name]
  const service = await startService(settings)
  const proxy = await startProxy(broker.port, service.url)
  const { passed, text } = await settings.run(proxy, service, settings)
  console.log(`${name.padEnd(10)} ${passed ? 'ok    ' : 'MISSED'} ${text}`)
  failed ||= !passed
  proxy.stop()
  service.server.close()
}
process.exit(failed ? 1 : 0)
