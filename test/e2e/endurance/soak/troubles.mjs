// One round of each trouble. All run side by side, again and again, against the soak's own proxy and broker.
import { randomInt } from 'node:crypto'
import net from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { generate } from 'mqtt-packet'

let devices = 0
const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)))
const repeated = (count, packet) => Buffer.concat(Array(count).fill(packet))

const connect = (name, options) =>
  generate({
    cmd: 'connect',
    clientId: `${name}-${++devices}`,
    username: 'rowdy',
    password: 'soak',
    keepalive: 2,
    ...options,
  })
const publish = (topic, payload = '', qos = 0) => generate({ cmd: 'publish', topic, payload, qos, messageId: 1 })
const subscribe = (topic) => generate({ cmd: 'subscribe', messageId: 2, subscriptions: [{ topic, qos: 0 }] })

/** Runs `script` on a connection that lasts for `lifetime` at most, and is then closed or reset. */
async function visit(url, lifetime, script) {
  const { hostname, port } = new URL(url)
  const socket = net.connect({ host: hostname, port, noDelay: true }).on('error', () => {})
  const closed = new Promise((resolve) => socket.resume().on('close', resolve))
  const timer = setTimeout(
    () => (socket.connecting || socket.writableEnded || randomInt(2) ? socket.destroy() : socket.resetAndDestroy()),
    lifetime,
  )
  await script(socket)
  await closed
  clearTimeout(timer)
}

/** Writes the next of `pieces` at each interval, unless the proxy has stopped reading. */
async function keepWriting(socket, interval, pieces) {
  for (let index = 0; socket.writable; await sleep(interval)) {
    if (!socket.writableNeedDrain) socket.write(pieces(index++))
  }
}

/** `span` is about how long a round is to last, in milliseconds. */
export function troubles({ proxy, broker, service, policy, database, streams, span }) {
  const [tcp, websocket] = proxy.urls
  let outages = 0
  let policyOutages = 0
  return {
    async churn() {
      await times(10, (index) =>
        visit(tcp, randomInt(200), (socket) => {
          const will = { topic: 'open/will', payload: 'gone' }
          const topic = `open/churn/${devices}`
          socket.write(connect('churn', { username: `t${devices}`, will }))
          socket.write(Buffer.concat([subscribe(topic), publish(topic, 'x', 1)]))
          if (index % 3 === 0) socket.end(generate({ cmd: 'disconnect' }))
        }),
      )
    },

    async reloads() {
      for (const broken of [true, false]) {
        proxy.writeConfig({ broken })
        proxy.child.kill('SIGHUP')
        await sleep(span / 5)
      }
    },

    async brokerRestarts() {
      await sleep(span + randomInt(span))
      await broker.restart(randomInt(span / 5))
    },

    // In a long run, every other outage outlasts the proxy's retries.
    async serviceOutages() {
      await sleep(span / 4 + randomInt(span / 4))
      await service.restart(++outages % 2 ? 500 : span * 0.6)
    },

    async policyOutages() {
      await sleep(span / 2 + randomInt(span))
      await policy.restart(++policyOutages % 2 ? 500 : span * 0.6)
    },

    ...(database && {
      async databaseOutages() {
        await sleep(span / 2 + randomInt(span))
        await database.restart(randomInt(span / 2))
      },
    }),

    async reconnects() {
      await sleep(randomInt(span / 10))
      streams[randomInt(streams.length)].interrupt(randomInt(2), [1, 20, 500][randomInt(3)])
    },

    async stalledReaders() {
      const large = publish('open/bulk/a', Buffer.alloc(100_000))
      const reader = (keepalive) =>
        visit(tcp, span, (socket) =>
          socket.pause().write(Buffer.concat([connect('reader', { keepalive }), subscribe('open/bulk/a')])),
        )
      const writer = (socket) => keepWriting(socket, 25, (index) => (index === 0 ? connect('bulk') : large))
      await Promise.all([reader(0), reader(2), reader(60), visit(tcp, span, writer)])
    },

    async stalledHooks() {
      const stalling = (topic, count) =>
        Buffer.concat([connect('slow'), subscribe(topic), repeated(count, publish(topic))])
      const scripts = [
        connect('stalled'),
        stalling('open/stall', 2),
        stalling('open/stall-delivery', 1000),
        stalling('open/stall-observer', 300),
        stalling('open/throw', 500),
      ]
      await times(4 * scripts.length, (index) =>
        visit(tcp, span, (socket) => socket.write(scripts[index % scripts.length])),
      )
      await sleep(span / 10)
    },

    async refusalFloods() {
      const refused = [
        publish('closed/a', 'x', 1),
        publish('closed/b', 'x', 2),
        subscribe('closed/#'),
        publish('open/a/secret'),
      ]
      const flood = repeated(25, Buffer.concat(refused))
      const hello = () => Buffer.concat([connect('flood'), subscribe('open/+/secret')])
      await times(2, (index) =>
        visit(tcp, span, (socket) =>
          keepWriting(index ? socket.pause() : socket, 50, (sent) => (sent ? flood : hello())),
        ),
      )
      await times(50, () => visit(tcp, span, (socket) => socket.write(connect('stranger', { username: 'no tenant' }))))
    },

    async blockedStdout() {
      proxy.child.stdout.pause()
      const noise = Buffer.concat([connect('noisy'), repeated(1000, publish('open/noisy'))])
      await Promise.all([visit(tcp, span, (socket) => socket.write(noise)), sleep(span)])
      proxy.child.stdout.resume()
      await sleep(span / 5)
    },

    async silentAndDribbling() {
      const dribble = (whole, slowly) => (socket) => {
        socket.write(whole)
        return keepWriting(socket, 200, (index) => slowly.subarray(index, index + 1))
      }
      const scripts = [
        [tcp, () => {}],
        [websocket, () => {}],
        [tcp, dribble('', connect('dribbler'))],
        [websocket, dribble('', Buffer.from('GET /mqtt HTTP/1.1\r\n'.padEnd(200, 'x')))],
        [tcp, (socket) => dribble(connect('dribbler'), publish('open/a', Buffer.alloc(200)))(socket)],
        // The header of a PUBLISH of 8 MiB, whose body never comes.
        [
          tcp,
          (socket) => socket.write(Buffer.concat([connect('promiser'), Buffer.from([0x30, 0x80, 0x80, 0x80, 0x04])])),
        ],
      ]
      await times(10 * scripts.length, (index) => {
        const [url, script] = scripts[index % scripts.length]
        return visit(url, span, script)
      })
    },
  }
}

/** The series that are above 0 once the troubles have reached the proxy. */
export const EVIDENCE = [
  'mproxy_disconnects_total{cause="client"',
  'mproxy_disconnects_total{cause="lost"',
  'mproxy_disconnects_total{cause="broker"',
  'mproxy_disconnects_total{cause="timeout"',
  'mproxy_reloads_total{result="success"',
  'mproxy_reloads_total{result="failure"',
  'mproxy_denied_total{action="connect",by="tenants"',
  'mproxy_denied_total{action="publish",by="acl"',
  'mproxy_denied_total{action="subscribe",by="acl"',
  ...['authConnect', 'authPublish', 'authDeliver', 'onPublish'].map(
    (phase) => `mproxy_hook_faults_total{hook="hook",phase="${phase}"`,
  ),
  'mproxy_log_dropped_total',
]
