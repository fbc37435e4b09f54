// Measures the page under load, for docs/reference/web.md. `npm run build && node bench/page.mjs [RATE] [CLIENTS] [SECONDS]`
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { generate } from 'mqtt-packet'
import { launchChromium } from '../test/web/chromium.mjs'

const RATE = Number(process.argv[2] ?? 10_000)
const CLIENTS = Number(process.argv[3] ?? 10_000)
const SECONDS_A_VIEW = Number(process.argv[4] ?? 6)
const TOPICS = 5000
const CONNECTS_AT_ONCE = 100
const VIEWS = {
  overview: 'overview',
  devices: 'devices?sort=messages&order=desc',
  clients: 'clients',
  timeline: 'timeline?clientId=flood',
  traffic: 'traffic',
  topics: 'topics?open=devices/1/sensor-1',
  refusals: 'refusals',
}

async function startProxy(folder) {
  const config = {
    listeners: [{ url: 'mqtt://127.0.0.1:0' }],
    broker: { url: 'embedded' },
    admin: { url: 'http://127.0.0.1:0' },
    acl: { rules: [{ allow: 'all', topics: ['devices/#'] }] },
  }
  writeFileSync(join(folder, 'mproxy.yaml'), JSON.stringify(config))
  const command = fileURLToPath(new URL('../dist/cmd/mproxy.js', import.meta.url))
  const child = spawn(process.execPath, [command], { cwd: folder, stdio: ['ignore', 'pipe', 'ignore'] })
  process.on('exit', () => child.kill('SIGKILL'))
  const urls = {}
  for await (const line of createInterface(child.stdout)) {
    const { msg, url } = JSON.parse(line)
    if (msg === 'ready') break
    urls[msg] = url
  }
  child.stdout.resume()
  return { mqtt: new URL(urls.listening), admin: urls['admin listening'] }
}

/** Each leaves a connect and a message in history, and stays. */
async function connectFleet({ hostname, port }) {
  let next = 0
  async function connectSome() {
    while (next < CLIENTS) {
      const clientId = `meter-${next++}`
      const socket = connect(port, hostname)
      socket.write(generate({ cmd: 'connect', clientId, keepalive: 0 }))
      await once(socket, 'data')
      socket.write(generate({ cmd: 'publish', topic: `devices/meters/${next % 1000}`, payload: String(next) }))
    }
  }
  await Promise.all(Array.from({ length: CONNECTS_AT_ONCE }, connectSome))
}

/** Every tenth message is refused. */
function flood({ hostname, port }) {
  const payload = JSON.stringify({ celsius: 21.5, humidity: 40, note: 'x'.repeat(60) })
  const frames = Array.from({ length: TOPICS }, (_, index) => {
    const topic = `${index % 10 === 0 ? 'forbidden' : 'devices'}/${index % 50}/sensor-${index}`
    return generate({ cmd: 'publish', topic, payload })
  })
  const socket = connect(port, hostname).resume()
  socket.write(generate({ cmd: 'connect', clientId: 'flood', keepalive: 0 }))
  const began = performance.now()
  let sent = 0
  setInterval(() => {
    const due = Math.floor(((performance.now() - began) * RATE) / 1000)
    socket.write(Buffer.concat(Array.from({ length: due - sent }, () => frames[sent++ % TOPICS])))
  }, 10)
}

/** Runs in the page. Notes how long each key takes from the system's event to the frame after it. */
function timeKeys() {
  window.keyTimes = []
  addEventListener('keydown', ({ timeStamp }) => {
    requestAnimationFrame(() => setTimeout(() => window.keyTimes.push(performance.now() - timeStamp)))
  })
}

/**
 * In CPU time, which other programs on the machine stretch less than they do the time of a key. Only `RunTask` is one task:
 * other events of a trace span hundreds, with keys and frames between them.
 */
function longestTask(trace) {
  const { traceEvents } = JSON.parse(trace)
  const threadOf = ({ pid, tid }) => `${pid} ${tid}`
  const main = new Set(traceEvents.filter(({ args }) => args?.name === 'CrRendererMain').map(threadOf))
  const tasks = traceEvents.filter(
    (event) => event.name === 'RunTask' && event.tdur !== undefined && main.has(threadOf(event)),
  )
  if (tasks.length === 0) throw new Error('the trace has no task of the page')
  return tasks.reduce((most, { tdur }) => Math.max(most, tdur), 0) / 1000
}

async function measure(page, devtools, admin, view) {
  const counters = async () => {
    const { metrics } = await devtools.send('Performance.getMetrics')
    const { time, messages, connections } = await (await fetch(`${admin}/api/stats`)).json()
    return {
      ...Object.fromEntries(metrics.map(({ name, value }) => [name, value])),
      time,
      connections,
      messages: messages.up,
    }
  }
  const browser = page.context().browser()
  // If only a disabled-by-default category is named, Chromium records all the default ones too, which slows the page.
  await browser.startTracing(page, { categories: ['devtools.timeline', 'disabled-by-default-devtools.timeline'] })
  await page.goto(`${admin}/#/${VIEWS[view]}`)
  // The keys are timed from the start, since reading the past is the page's heaviest work.
  const before = await counters()
  while (Date.now() < before.time + SECONDS_A_VIEW * 1000) {
    await page.keyboard.press('Tab')
    await sleep(150)
  }
  const after = await counters()
  const trace = await browser.stopTracing()
  const seconds = (after.time - before.time) / 1000
  const keys = (await page.evaluate(() => window.keyTimes.splice(0))).sort((a, b) => a - b)
  await devtools.send('HeapProfiler.collectGarbage')
  return {
    view,
    clients: after.connections,
    'messages/s': Math.round((after.messages - before.messages) / seconds),
    'main thread, % of a core': Math.round((100 * (after.ThreadTime - before.ThreadTime)) / seconds),
    'longest task, CPU ms': Math.round(longestTask(trace)),
    'key, median ms': Math.round(keys[keys.length >> 1]),
    'key, worst ms': Math.round(keys.at(-1)),
    'heap, MB': Math.round((await counters()).JSHeapUsedSize / 1e6),
  }
}

const folder = mkdtempSync(join(tmpdir(), 'mproxy-page-load-'))
process.on('exit', () => rmSync(folder, { recursive: true, force: true }))
const { mqtt, admin } = await startProxy(folder)
await connectFleet(mqtt)
flood(mqtt)
const browser = await launchChromium()
const page = await browser.newPage({ viewport: { width: 1440, height: 860 }, locale: 'en-US' })
await page.addInitScript(timeKeys)
const devtools = await page.context().newCDPSession(page)
await devtools.send('Performance.enable')
await page.goto(`${admin}/#/explain`)
const results = []
for (const view of Object.keys(VIEWS)) results.push(await measure(page, devtools, admin, view))
console.table(results)
await browser.close()
process.exit()
