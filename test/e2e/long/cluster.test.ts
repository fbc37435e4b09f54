// Three NATS nodes, an mproxy for each, and HAProxy in front. docs/reference/deploy.md has the method and the result.
import { join } from 'node:path'
import { setTimeout as pause } from 'node:timers/promises'
import { connect } from 'mqtt'
import { expect, onTestFinished } from 'vitest'
import { codeBlocks } from '../../support/docs.ts'
import { startNatsCluster } from '../../support/nats.ts'
import { folderWith, freePort, needs, portOpens, start, startCommand } from '../../support/programs.ts'
import { metric } from '../../support/proxy.ts'

const TENANTS = ['a', 'b', 'c']
const PUBLISHERS_PER_TENANT = 4
const IN_FLIGHT_PER_PUBLISHER = 4
/** Between two disruptions, each publisher gets this many messages through. */
const MESSAGES_PER_STAGE = 200

const eventually = (read, message) => expect.poll(read, { timeout: 90_000, interval: 100, message })
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0)

/** An mproxy on ports of its own, which it keeps when it is started again. */
async function proxyFor(node) {
  const [port, adminPort] = [await freePort(), await freePort()]
  const admin = { url: `http://127.0.0.1:${adminPort}` }
  const config = {
    listeners: [{ url: `mqtt://127.0.0.1:${port}`, proxyProtocol: { trust: ['127.0.0.1'] } }],
    broker: { url: node.url, kind: 'nats' },
    admin,
    tenants: {},
    acl: { rules: [{ allow: 'all', topics: ['load/#'] }] },
    shutdown: { drain: '2s' },
  }
  const cwd = folderWith({ 'mproxy.yaml': JSON.stringify(config) })
  const proxy = {
    port,
    adminPort,
    connections: () => metric({ admin }, 'mproxy_connections'),
    async start() {
      proxy.running = startCommand([], { cwd })
      await eventually(() => fetch(`${admin.url}/readyz`).then(({ status }) => status), 'mproxy is ready').toBe(200)
    },
  }
  await proxy.start()
  return proxy
}

/** With the config in the docs, moved to loopback. */
async function haproxyFor(proxies) {
  const port = await freePort()
  const { code } = codeBlocks('docs/reference/deploy.md').find(({ language }) => language === 'haproxy')
  const config = code
    .replace('bind :1883', `bind 127.0.0.1:${port}`)
    .replaceAll(/10\.0\.0\.(\d):1883 port 9183/g, (_, nth) => {
      const { port, adminPort } = proxies[nth - 1]
      return `127.0.0.1:${port} port ${adminPort}`
    })
  expect(config).not.toMatch(/10\.0\.0\.|bind :/)
  const running = start('haproxy', ['-db', '-f', join(folderWith({ 'haproxy.cfg': config }), 'haproxy.cfg')])
  await portOpens(port)
  return {
    url: `mqtt://127.0.0.1:${port}`,
    isDown: (nth) => countOf(running, nth, 'DOWN') > countOf(running, nth, 'UP'),
  }
}

const countOf = ({ stderr }, nth, state) => stderr.split(`/mproxy-${nth} is ${state}`).length - 1

/** As a device would be set up: a persistent session, and it comes back whatever happens. */
function device(url, username, clientId) {
  const options = { clean: false, resubscribe: false, reconnectPeriod: 250, reconnectOnConnackError: true }
  const client = connect(url, { username, clientId, ...options })
  const counted = { client, connects: 0 }
  client.on('connect', () => counted.connects++).on('error', () => {})
  onTestFinished(() => client.end(true))
  return counted
}

async function subscriber(url, tenant) {
  const self = Object.assign(device(url, tenant, 'subscriber'), { tenant, received: new Set(), deliveries: 0 })
  self.client.on('message', (_, payload) => {
    self.deliveries++
    self.received.add(String(payload))
  })
  await eventually(() => self.client.connected, 'the cluster takes a client').toBe(true)
  expect(await self.client.subscribeAsync('load/#', { qos: 1 })).toMatchObject([{ qos: 1 }])
  return self
}

function publisher(url, tenant, id) {
  const self = Object.assign(device(url, tenant, id), { tenant, sent: 0, acknowledged: [], stopped: false })
  function publishNext() {
    if (self.stopped) return
    const text = `${tenant} ${id} ${self.sent++}`
    self.client.publish(`load/${id}`, text, { qos: 1 }, (error) => {
      if (!error) self.acknowledged.push(text)
      pause(20).then(publishNext)
    })
  }
  for (let lane = 0; lane < IN_FLIGHT_PER_PUBLISHER; lane++) publishNext()
  onTestFinished(() => {
    self.stopped = true
  })
  return self
}

needs('nats-server', 'haproxy')(
  'no acknowledged message is lost when the proxies restart, or one is killed',
  async () => {
    const proxies = await Promise.all((await startNatsCluster(3)).map(proxyFor))
    const { url, isDown } = await haproxyFor(proxies)
    const subscribers = []
    for (const tenant of TENANTS) subscribers.push(await subscriber(url, tenant))
    const began = performance.now()
    const publishers = TENANTS.flatMap((tenant) =>
      Array.from({ length: PUBLISHERS_PER_TENANT }, (_, index) => publisher(url, tenant, `publisher-${index}`)),
    )
    const clients = [...subscribers, ...publishers]

    async function flows() {
      const before = publishers.map(({ acknowledged }) => acknowledged.length)
      const least = () => Math.min(...publishers.map(({ acknowledged }, index) => acknowledged.length - before[index]))
      await eventually(least, 'every publisher gets through').toBeGreaterThanOrEqual(MESSAGES_PER_STAGE)
    }
    async function restart(proxy, signal) {
      await flows()
      expect(await proxy.connections()).toBeGreaterThan(0)
      proxy.running.child.kill(signal)
      expect(await proxy.running.exited).toBe(signal === 'SIGTERM' ? 0 : null)
      await flows()
      await proxy.start()
      await eventually(() => isDown(proxies.indexOf(proxy) + 1), 'HAProxy has the proxy again').toBe(false)
    }

    for (const proxy of proxies) await restart(proxy, 'SIGTERM')
    // So that deliveries are cut off too, the one to be killed is that with the most of them.
    const deliveries = await Promise.all(
      proxies.map(({ adminPort }) =>
        metric(
          { admin: { url: `http://127.0.0.1:${adminPort}` } },
          'mproxy_packets_total{direction="down",type="publish"}',
        ),
      ),
    )
    expect(Math.max(...deliveries)).toBeGreaterThan(0)
    await restart(proxies[deliveries.indexOf(Math.max(...deliveries))], 'SIGKILL')
    await flows()

    for (const one of publishers) one.stopped = true
    const seconds = Math.round((performance.now() - began) / 1000)
    const unanswered = () => sum(publishers.map(({ sent, acknowledged }) => sent - acknowledged.length))
    await eventually(unanswered, 'every publish is acknowledged').toBe(0)
    const receivedBy = Object.fromEntries(subscribers.map(({ tenant, received }) => [tenant, received]))
    const missing = () =>
      publishers.flatMap(({ tenant, acknowledged }) => acknowledged.filter((text) => !receivedBy[tenant].has(text)))
    // NATS sends an unacknowledged delivery again after 30 s.
    await eventually(missing, 'every acknowledged message arrives').toEqual([])

    const strays = subscribers.flatMap(({ tenant, received }) =>
      [...received].filter((text) => !text.startsWith(`${tenant} `)),
    )
    expect(strays).toEqual([])
    expect(clients.filter(({ connects }) => connects < 2)).toHaveLength(0)
    const result = {
      seconds,
      acknowledged: sum(publishers.map(({ acknowledged }) => acknowledged.length)),
      lost: missing().length,
      duplicates: sum(subscribers.map(({ deliveries, received }) => deliveries - received.size)),
      reconnects: sum(clients.map(({ connects }) => connects - 1)),
    }
    process.stdout.write(`${JSON.stringify(result)}\n`)
  },
)
