// node bench/stalls.mjs [NAME…] [--seconds S --limit MS --tree FOLDER]. How long one client, or a reload, makes another
// wait. The method is in docs/reference/performance.md. Linux only.
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { Worker } from 'node:worker_threads'
import { stringify } from 'yaml'
import { freePort, launchMproxy, startMosquitto, WORKING_TREE } from './processes.mjs'
import { INPUTS } from './stalls-inputs.mjs'
import { frames } from './support.mjs'

const { values: flags, positionals: names } = parseArgs({
  allowPositionals: true,
  options: {
    seconds: { type: 'string', default: '3' },
    limit: { type: 'string', default: '50' },
    tree: { type: 'string', default: WORKING_TREE },
  },
})
const [seconds, mostMs] = [Number(flags.seconds), Number(flags.limit)]
const STALL_MS = 120_000

function usage(message) {
  console.error(message)
  process.exit(2)
}
if (!(seconds > 0 && mostMs > 0)) usage('--seconds and --limit take a number above 0')
const named = (part) => Object.keys(INPUTS).filter((name) => name.includes(part))
const unknown = names.find((part) => named(part).length === 0)
if (unknown) usage(`no input's name holds "${unknown}". They are:\n${Object.keys(INPUTS).join('\n')}`)

async function measure({ config = {}, files = {}, login, run }) {
  const [broker, port, adminPort] = [await startMosquitto(), await freePort(), await freePort()]
  const admin = `http://127.0.0.1:${adminPort}`
  const settings = stringify({
    listeners: [{ url: `mqtt://127.0.0.1:${port}` }],
    broker: { url: `mqtt://127.0.0.1:${broker.port}` },
    admin: { url: admin },
    log: { level: 'error' },
    ...config,
  })
  const allFiles = typeof files === 'function' ? files(settings) : { 'mproxy.yaml': settings, ...files }
  const proxy = await launchMproxy(allFiles, port, { tree: resolve(flags.tree) })
  await (await fetch(`${admin}/metrics`)).text()
  const children = readFileSync(`/proc/self/task/${process.pid}/children`, 'utf8')
  const [brokerPid, proxyPid] = children.trim().split(' ').slice(-2)
  const connect = frames.connect({ id: 'bystander', keepAlive: 0, ...login })
  const workerData = { port, brokerPid, proxyPid, connect }
  const pinger = new Worker(new URL('./pinger.mjs', import.meta.url), { workerData })
  await once(pinger, 'message')
  const until = performance.now() + seconds * 1000
  await run({ ...proxy, admin, more: () => performance.now() < until })
  // For what the input has left to do, such as a collection.
  await sleep(300)
  pinger.postMessage('stop')
  const [waits] = await once(pinger, 'message')
  const peakMiB = proxy.peakKiB() / 1024
  await pinger.terminate()
  proxy.stop()
  broker.stop()
  return { ...waits, peakMiB }
}

console.log(`| input | longest wait, ms | corrected (limit ${mostMs}) | CPU, ms | peak memory, MiB |`)
console.log('| --- | --- | --- | --- | --- |')
for (const name of names.length > 0 ? new Set(names.flatMap(named)) : Object.keys(INPUTS)) {
  const aborted = () => console.error(`the input "${name}" was aborted`)
  process.once('exit', aborted)
  const stalled = setTimeout(() => Promise.reject(new Error('the input has stalled')), seconds * 1000 + STALL_MS)
  const { longestMs, correctedMs, cpuMs, peakMiB } = await measure(INPUTS[name]())
  clearTimeout(stalled)
  process.off('exit', aborted)
  if (correctedMs > mostMs) process.exitCode = 1
  const corrected = `${Math.round(correctedMs)}${correctedMs > mostMs ? ': MISSED' : ''}`
  console.log(`| ${[name, Math.round(longestMs), corrected, Math.round(cpuMs), Math.round(peakMiB)].join(' | ')} |`)
}
process.exit()
