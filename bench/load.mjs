// The loads. Each takes a target from processes.mjs, runs for a bounded time, and gives what the target spent.
import { once } from 'node:events'
import net from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import tls from 'node:tls'
import { createWebSocketStream, WebSocket } from 'ws'
import { frames, percentile } from './support.mjs'

const { property } = frames
const WARM_UP_MS = 700
const PROPERTIES = [
  property.contentType('application/json'),
  property.user('site', 'north'),
  property.user('fw', '1.4.2'),
]

function open(port, { tls: secure, websocket }) {
  if (websocket)
    return createWebSocketStream(new WebSocket(`ws://127.0.0.1:${port}`, 'mqtt'), { readableObjectMode: true })
  const options = { port, host: '127.0.0.1', noDelay: true }
  return secure ? tls.connect({ ...options, ca: secure.ca }).setNoDelay(true) : net.connect(options)
}

const subscription = (number, level, version) => frames.subscribe([`devices/dev-${number}/${level}`], { version })

/** Resolves once it is connected and subscribed to its own topics. */
function device(port, number, options = {}) {
  const { version = 4 } = options
  const socket = open(port, options)
  return new Promise((resolve, reject) => {
    const handshake = frames.splitter((packet) => {
      if (packet[0] === 0x20 && packet[3] === 0) socket.write(subscription(number, '#', version))
      else if (packet[0] === 0x90 && packet.at(-1) === 0) resolve(socket.off('data', handshake))
      else reject(new Error(`device ${number} was refused`))
    })
    socket.on('data', handshake).on('error', reject)
    socket.on('close', () => reject(new Error(`device ${number} was closed`)))
    socket.write(frames.connect({ version, id: `dev-${number}`, username: 'acme', keepAlive: 0 }))
  })
}

async function fleet(port, count, options) {
  const sockets = []
  while (sockets.length < count) {
    const first = sockets.length
    const wave = Array.from({ length: Math.min(100, count - first) }, (_, index) =>
      device(port, first + index, options),
    )
    sockets.push(...(await Promise.all(wave)))
  }
  return sockets
}

async function hangUp(sockets) {
  for (const socket of sockets) socket.destroy()
  // So that tearing these down is not billed to the next round.
  await sleep(100 + sockets.length / 5)
}

/** What the target spends while `count()` grows, after a warm-up. */
async function spent(target, seconds, count) {
  await sleep(WARM_UP_MS)
  const before = { cpu: target.cpuMicros(), count: count(), at: performance.now() }
  await sleep(seconds * 1000)
  const done = count() - before.count
  if (done === 0) throw new Error('nothing got through')
  return {
    cpuMicros: (target.cpuMicros() - before.cpu) / done,
    perSecond: (done * 1000) / (performance.now() - before.at),
  }
}

/** Gives each round's bytes. With `newTopics`, no topic is used twice. */
function batches(number, { window, payload = 64, version = 4, qos = 0, newTopics }) {
  const topic = (index) => `devices/dev-${number}/telemetry${newTopics ? `/000000-${1000 + index}` : ''}`
  const options = (index) => ({ version, qos, id: index + 1, properties: PROPERTIES })
  const packets = Array.from({ length: window }, (_, index) =>
    frames.publish(topic(index), Buffer.alloc(payload, 'x'), options(index)),
  )
  const batch = Buffer.concat(packets)
  let round = 0
  return () => {
    if (!newTopics) return batch
    const stamp = (round++).toString(36).padStart(6, '0')
    const copy = Buffer.from(batch)
    for (let at = batch.indexOf('000000-'); at < copy.length; at += packets[0].length) copy.write(stamp, at, 'latin1')
    return copy
  }
}

/** Each connection sends `window` messages, waits until all are back, and repeats. A crossing of the target counts as one. */
export async function traffic(target, shape, seconds) {
  const { connections, window, qos, timed } = shape
  const sockets = await fleet(target.port, connections, shape)
  const acks = Buffer.concat(Array.from({ length: qos ? window : 0 }, (_, index) => frames.puback(index + 1)))
  const roundTrips = []
  let crossings = 0
  for (const [number, socket] of sockets.entries()) {
    const next = batches(number, shape)
    let [owed, sentAt] = [0, 0]
    const send = (...parts) => {
      const bytes = parts.length > 1 ? Buffer.concat(parts) : parts[0]
      owed += bytes.length
      if (timed) sentAt = performance.now()
      socket.write(bytes)
    }
    socket.on('data', (chunk) => {
      owed -= chunk.length
      if (owed > 0) return
      crossings += 2 * window
      if (timed) roundTrips.push((performance.now() - sentAt) * 1000)
      if (qos) send(acks, next())
      else send(next())
    })
    send(next())
  }
  setTimeout(() => roundTrips.splice(0), WARM_UP_MS)
  const result = await spent(target, seconds, () => crossings)
  if (sockets.some((socket) => socket.destroyed)) throw new Error('a connection was closed under load')
  await hangUp(sockets)
  return timed ? { ...result, p50: percentile(roundTrips, 0.5), p99: percentile(roundTrips, 0.99) } : result
}

/** The resident memory of a target that has just started, and what each idle, subscribed connection adds to it. */
export async function idle(target, connections) {
  const atStart = target.residentKiB()
  const sockets = await fleet(target.port, connections)
  await sleep(1000)
  const kiBEach = (target.residentKiB() - atStart) / connections
  await hangUp(sockets)
  return { startMiB: atStart / 1024, kiBEach }
}

/** Fifty devices at a time connect, subscribe and disconnect. */
export async function churn(target, seconds) {
  let [count, going] = [0, true]
  const loops = Array.from({ length: 50 }, async (_, number) => {
    for (; going; count++) await once((await device(target.port, number)).end(frames.disconnect()).resume(), 'close')
  })
  const result = await spent(target, seconds, () => count)
  going = false
  await Promise.all(loops)
  return result
}

/** Connections that each make this many subscriptions, one after the other. A subscription counts as one. */
export async function subscribing(target, each, seconds) {
  const requests = Buffer.concat(Array.from({ length: each - 1 }, (_, index) => subscription(0, `s${index}`, 4)))
  let [count, going] = [0, true]
  const loop = (async () => {
    for (; going; count += each) {
      const socket = await device(target.port, 0)
      socket.write(requests)
      let owed = (each - 1) * frames.suback([0]).length
      for await (const chunk of socket) {
        owed -= chunk.length
        if (chunk.includes(Buffer.from([0x90, 3, 0, 1, 0x80]))) throw new Error('a subscription was refused')
        if (owed === 0) break
      }
    }
  })()
  const result = await spent(target, seconds, () => count)
  going = false
  await loop
  return result
}

/** How much the target grows while 1 GiB is published, at the broker, for a subscriber that has stopped reading. */
export async function stalledSubscriber(target, broker) {
  const subscriber = (await device(target.port, 0)).pause()
  const publisher = await device(broker.port, 1)
  const message = frames.publish('devices/dev-0/telemetry', Buffer.alloc(2 ** 16))
  const before = target.residentKiB()
  for (let count = 0; count < 2 ** 14; count++) if (!publisher.write(message)) await once(publisher, 'drain')
  await sleep(500)
  const grownMiB = (target.residentKiB() - before) / 1024
  await hangUp([subscriber, publisher])
  return { grownMiB }
}
