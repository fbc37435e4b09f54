// node bench/fan-out.mjs [--only REGEX --tree FOLDER]. Large packets to and from many devices at once, through Mosquitto.
// The method is in docs/reference/performance.md. Linux only.
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import net from 'node:net'
import { resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads'
import { crc32 } from 'node:zlib'
import { WebSocket } from 'ws'
import { device, fleet, hangUp } from './devices.mjs'
import { startMosquitto, startMproxy, WORKING_TREE } from './processes.mjs'
import { certificates, frames } from './support.mjs'

const MOST_MIB = 350
const MOST_WAIT_MS = 50
const STALL_MS = 180_000
const MB = 1_000_000
/** The benchmark's ACL opens it to every device. */
const TOPIC = 'devices/other-1/firmware'
const OTHER_DEVICE = 100_000

/**
 * Keeps asking, from a thread of its own, for what mproxy answers itself: a refused publish. A PINGREQ would also wait for
 * Mosquitto, which is busy. Time in which the machine ran other programs instead of mproxy or this thread is taken off.
 */
async function probe({ port, pid, shape }) {
  const socket = await device(port, OTHER_DEVICE, shape)
  const queued = (task) => Number(readFileSync(`/proc/${task}/schedstat`, 'utf8').split(' ')[1]) / 1e6
  const clock = () => performance.now() - queued(pid) - queued('thread-self')
  let longest = 0
  parentPort.on('message', () => parentPort.postMessage(longest)).postMessage('ready')
  for (; ; await sleep(5)) {
    const sentAt = clock()
    socket.write(frames.publish('forbidden', '', { qos: 1 }))
    await once(socket, 'data')
    longest = Math.max(longest, clock() - sentAt)
  }
}

const noise = (size, seed) => Buffer.from(Uint32Array.from({ length: size / 4 }, (_, at) => at * 40_503 + seed).buffer)

/** Resolves once the socket has had these payloads, whole and in order. It keeps only their checksums. */
function receive(socket, expected, qos) {
  const headerSize = frames.publish(TOPIC, expected[0].payload.subarray(0, 2 ** 14), { qos }).length - 2 ** 14
  let [index, at, checksum] = [0, 0, 0]
  return new Promise((resolve, reject) => {
    socket.on('close', () => reject(new Error('a subscriber was disconnected')))
    socket.on('data', (chunk) => {
      for (let rest = chunk; rest.length > 0; ) {
        const { payload, sum } = expected[index]
        const start = headerSize + (payload.length >= 2 ** 21 ? 1 : 0)
        const part = rest.subarray(0, (at < start ? start : start + payload.length) - at)
        if (at >= start) checksum = crc32(part, checksum)
        at += part.length
        rest = rest.subarray(part.length)
        if (at < start + payload.length) continue
        if (checksum !== sum) reject(new Error('a payload was damaged'))
        at = checksum = 0
        if (qos) socket.write(frames.puback(index + 1))
        if (++index === expected.length) resolve()
      }
    })
  })
}

/** Resolves to when the healthy subscribers had everything. The `stalled` ones start to read only then. */
async function fanOut(proxy, broker, shape) {
  const { subscribers, size, messages = 1, stalled = 0, qos = 0, tenants } = shape
  const sockets = await fleet(proxy.port, subscribers, shape)
  await Promise.all(sockets.map((socket) => socket.write(frames.subscribe([TOPIC], { qos })) && once(socket, 'data')))
  const payloads = Array.from({ length: messages }, (_, index) => noise(size, index))
  const expected = payloads.map((payload) => ({ payload, sum: crc32(payload) }))
  const arrivals = sockets.map((socket) => receive(socket, expected, qos))
  for (const socket of sockets.slice(0, stalled)) socket.pause()
  const publisher = await device(broker.port, OTHER_DEVICE + 1)
  return async () => {
    const began = performance.now()
    for (const [index, payload] of payloads.entries())
      publisher.write(frames.publish(`${tenants ? 'tenants/acme/' : ''}${TOPIC}`, payload, { qos, id: index + 1 }))
    await Promise.all(arrivals.slice(stalled))
    const took = performance.now() - began
    if (stalled) await sleep(3000)
    for (const socket of sockets) socket.resume()
    await Promise.all(arrivals)
    hangUp([...sockets, publisher])
    return took
  }
}

/** Resolves to when all uploads were acknowledged. The `dribblers` begin the largest packet, and go on byte by byte. */
async function upload(proxy, _broker, shape) {
  const { uploaders, size, dribblers = 0 } = shape
  const sockets = await fleet(proxy.port, uploaders + dribblers, shape)
  const packet = frames.publish(TOPIC, noise(size, 0), { qos: 1 })
  const beginning = frames.publish(TOPIC, Buffer.alloc(16 * MB)).subarray(0, 20_000)
  const slow = sockets.slice(uploaders)
  return async () => {
    for (const socket of slow) socket.write(beginning)
    const dribble = setInterval(() => slow.map((socket) => socket.write('x')), 100)
    const began = performance.now()
    const acknowledged = []
    for (const socket of sockets.slice(0, uploaders)) {
      socket.write(packet)
      acknowledged.push(once(socket, 'data'))
    }
    await Promise.all(acknowledged)
    clearInterval(dribble)
    hangUp(sockets)
    return performance.now() - began
  }
}

/** One WebSocket device sends 6 MB of the frames that `frame` holds, which are masked with zeros. */
const flood = (frame) => async (proxy) => {
  const socket = net.connect(proxy.port, '127.0.0.1')
  const websocket = new WebSocket(`ws://127.0.0.1:${proxy.port}`, 'mqtt', { createConnection: () => socket })
  await once(websocket, 'open')
  websocket.on('error', () => {}).send(frames.connect({ id: 'flood' }))
  await once(websocket, 'message')
  return async () => {
    const began = performance.now()
    socket.write(Buffer.alloc(frame.length * MB, Buffer.from(frame)))
    websocket.close()
    await new Promise((resolve) => websocket.on('close', resolve))
    return performance.now() - began
  }
}

async function measure(load, shape) {
  const broker = await startMosquitto()
  const proxy = await startMproxy(broker.port, shape)
  const pid = readFileSync(`/proc/self/task/${process.pid}/children`, 'utf8').trim().split(' ').at(-1)
  const run = await load(proxy, broker, shape)
  const worker = new Worker(new URL(import.meta.url), { workerData: { port: proxy.port, pid, shape } })
  await once(worker, 'message')
  const stall = setTimeout(() => Promise.reject(new Error('the load has stalled')), STALL_MS)
  const took = await run()
  clearTimeout(stall)
  worker.postMessage('report')
  const [wait] = await once(worker, 'message')
  await worker.terminate()
  const peak = Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024
  proxy.stop()
  broker.stop()
  return { peak, wait, took }
}

async function main() {
  const options = { only: { type: 'string', default: '' }, tree: { type: 'string', default: WORKING_TREE } }
  const { only, tree } = parseArgs({ options }).values
  const authority = certificates.certificateAuthority()
  const tls = { ...authority.issue('localhost'), ca: authority.cert }
  const wide = { subscribers: 1200, size: MB }
  const deep = { subscribers: 200, size: 8 * MB }
  const rows = [
    ['1 MB to 1,200', fanOut, wide],
    ['1 MB to 1,200, tenants, QoS 1', fanOut, { ...wide, tenants: true, qos: 1 }],
    ['1 MB to 1,200, TLS', fanOut, { ...wide, tls }],
    ['1 MB to 1,200, WebSocket', fanOut, { ...wide, websocket: true }],
    ['1 MB to 1,200, three in a row', fanOut, { ...wide, messages: 3 }],
    ['8 MB to 200', fanOut, deep],
    ['8 MB to 200, 180 stalled, tenants, QoS 1', fanOut, { ...deep, stalled: 180, tenants: true, qos: 1 }],
    ['8 MB to 200, 180 stalled, TLS', fanOut, { ...deep, stalled: 180, tls }],
    ['8 MB to 200, 180 stalled, WebSocket', fanOut, { ...deep, stalled: 180, websocket: true }],
    ['1 MB from 1,200', upload, { uploaders: 1200, size: MB }],
    ['8 MB from 200', upload, { uploaders: 200, size: 8 * MB }],
    ['1 MB from 10, beside 1,000 that dribble', upload, { uploaders: 10, size: MB, dribblers: 1000 }],
    ['a flood of empty WebSocket frames', flood([0x82, 0x80, 0, 0, 0, 0]), { websocket: true }],
    ['a flood of WebSocket pings', flood([0x89, 0x80, 0, 0, 0, 0]), { websocket: true }],
    ['a flood of WebSocket pongs', flood([0x8a, 0x80, 0, 0, 0, 0]), { websocket: true }],
  ]
  console.log(`| load | peak memory, MiB (limit ${MOST_MIB}) | longest wait, ms (limit ${MOST_WAIT_MS}) | took, ms |`)
  console.log('| --- | --- | --- | --- |')
  const checked = (value, most) => {
    if (value > most) process.exitCode = 1
    return `${Math.round(value)}${value > most ? ': MISSED' : ''}`
  }
  for (const [name, load, shape] of rows.filter(([name]) => new RegExp(only).test(name))) {
    const { peak, wait, took } = await measure(load, { ...shape, tree: resolve(tree) })
    console.log(`| ${name} | ${checked(peak, MOST_MIB)} | ${checked(wait, MOST_WAIT_MS)} | ${Math.round(took)} |`)
  }
  process.exit()
}

await (isMainThread ? main() : probe(workerData))
