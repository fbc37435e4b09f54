// The loads. Each takes a target from processes.mjs. A load's `round(seconds)` gives what the target spent in that time, and
// between rounds it rests with its connections open.
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { device, fleet, hangUp, subscription } from './devices.mjs'
import { frames, percentile } from './support.mjs'

const { property } = frames
const PROPERTIES = [
  property.contentType('application/json'),
  property.user('site', 'north'),
  property.user('fw', '1.4.2'),
]
const STALL_MS = 30_000
const MOST_WINDOWS = 100_000
// Few, since each one holds two loopback ports for a minute after it has closed.
const MOST_CONNECTIONS = 250

/**
 * Has the workers repeat their work for this time, or `mostRepeats` times between them, and waits for the last. A worker is
 * given `more()`, and resolves to a count.
 */
async function spent(target, seconds, workers, mostRepeats) {
  const before = { cpu: target.cpuMicros(), at: performance.now() }
  let repeatsLeft = mostRepeats
  const timeUp = setTimeout(() => {
    repeatsLeft = 0
  }, seconds * 1000)
  const stalled = setTimeout(() => Promise.reject(new Error('the load has stalled')), seconds * 1000 + STALL_MS)
  const counts = await Promise.all(workers.map((work) => work(() => repeatsLeft-- > 0)))
  clearTimeout(timeUp)
  clearTimeout(stalled)
  const done = counts.reduce((sum, count) => sum + count)
  return {
    cpuMicros: (target.cpuMicros() - before.cpu) / done,
    perSecond: (done * 1000) / (performance.now() - before.at),
  }
}

/** Gives each window's bytes. With `newTopics`, no topic is used twice. */
function batches(number, { window, payload = 64, version = 4, qos = 0, newTopics }) {
  const topic = (index) => `devices/dev-${number}/telemetry${newTopics ? `/000000-${1000 + index}` : ''}`
  const options = (index) => ({ version, qos, id: index + 1, properties: PROPERTIES })
  const packets = Array.from({ length: window }, (_, index) =>
    frames.publish(topic(index), Buffer.alloc(payload, 'x'), options(index)),
  )
  const batch = Buffer.concat(packets)
  let serial = 0
  return () => {
    if (!newTopics) return batch
    const stamp = (serial++).toString(36).padStart(6, '0')
    const copy = Buffer.from(batch)
    for (let at = batch.indexOf('000000-'); at < copy.length; at += packets[0].length) copy.write(stamp, at, 'latin1')
    return copy
  }
}

/** Each connection sends `window` messages, waits until all are back, and repeats. Each crossing of the target counts as one. */
export async function traffic(target, shape) {
  const { connections, window, qos, timed } = shape
  const sockets = await fleet(target.port, connections, shape)
  const acks = Buffer.concat(Array.from({ length: qos ? window : 0 }, (_, index) => frames.puback(index + 1)))
  const roundTrips = []
  const workers = sockets.map((socket, number) => {
    const next = batches(number, shape)
    let [owed, sentAt, first] = [0, 0, true]
    let whenBack
    socket.on('data', (chunk) => {
      owed -= chunk.length
      if (owed === 0) whenBack()
    })
    function send() {
      const bytes = qos && !first ? Buffer.concat([acks, next()]) : next()
      first = false
      owed = bytes.length
      if (timed) sentAt = performance.now()
      socket.write(bytes)
    }
    return (more) =>
      new Promise((resolve) => {
        let crossings = 0
        whenBack = () => {
          crossings += 2 * window
          if (timed) roundTrips.push((performance.now() - sentAt) * 1000)
          if (more()) send()
          else resolve(crossings)
        }
        send()
      })
  })
  return {
    async round(seconds) {
      const result = await spent(target, seconds, workers, MOST_WINDOWS)
      const times = roundTrips.splice(0)
      return timed ? { ...result, p50: percentile(times, 0.5), p99: percentile(times, 0.99) } : result
    },
  }
}

/** Fifty devices at a time connect, subscribe and disconnect. */
export function churn(target) {
  const workers = Array.from({ length: 50 }, (_, number) => async (more) => {
    let count = 0
    for (; more(); count++) await once((await device(target.port, number)).end(frames.disconnect()).resume(), 'close')
    return count
  })
  return { round: (seconds) => spent(target, seconds, workers, MOST_CONNECTIONS) }
}

/** Connections that each make this many subscriptions, one after the other. A subscription counts as one. */
export function subscribing(target, each) {
  const requests = Buffer.concat(Array.from({ length: each - 1 }, (_, index) => subscription(0, `s${index}`, 4)))
  async function work(more) {
    let count = 0
    for (; more(); count += each) {
      const socket = await device(target.port, 0)
      socket.write(requests)
      let owed = (each - 1) * frames.suback([0]).length
      for await (const chunk of socket) {
        if (chunk.includes(0x80)) throw new Error('a subscription was refused')
        owed -= chunk.length
        if (owed === 0) break
      }
    }
    return count
  }
  return { round: (seconds) => spent(target, seconds, [work], MOST_CONNECTIONS) }
}

/** The resident memory of a target that has just started, and what each idle, subscribed connection adds to it. */
export async function idle(target, connections) {
  const atStart = target.residentKiB()
  const sockets = await fleet(target.port, connections)
  await sleep(1000)
  const kiBEach = (target.residentKiB() - atStart) / connections
  hangUp(sockets)
  return { startMiB: atStart / 1024, kiBEach }
}

/** The target's resident MiB after each of these devices has sent two messages of 1 KiB. All but `staying` have then left. */
export async function filling(target, { devices, staying = 0 }) {
  const sockets = []
  let next = 0
  async function work() {
    while (next < devices) {
      const number = next++
      // Otherwise the figure is mostly that of ended sessions, which V8 collects sooner or later by chance.
      if (number % 2000 === 1999) target.signal('SIGUSR2')
      const socket = await device(target.port, number)
      const message = frames.publish(`devices/dev-${number}/telemetry`, Buffer.alloc(1024, 'x'))
      socket.write(Buffer.concat([message, message]))
      await once(socket, 'data')
      if (number < staying) sockets.push(socket.resume())
      else await once(socket.end(frames.disconnect()).resume(), 'close')
    }
  }
  await Promise.all(Array.from({ length: 50 }, work))
  await sleep(1000)
  const residentMiB = target.residentKiB() / 1024
  hangUp(sockets)
  return residentMiB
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
  hangUp([subscriber, publisher])
  return { grownMiB }
}
