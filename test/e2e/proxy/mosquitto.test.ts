import { once } from 'node:events'
import { describe, expect } from 'vitest'
import { connectDevice, dial } from '../../support/endpoint.ts'
import * as frames from '../../support/frames.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { mqttClient } from '../../support/mqtt-js.ts'
import { needs, run, start } from '../../support/programs.ts'
import { metric, runningCommand, testProxy } from '../../support/proxy.ts'

const test = needs('mosquitto', 'mosquitto_pub', 'mosquitto_sub')
const { property } = frames

async function beforeMosquitto(hook, config) {
  const mosquitto = await startMosquitto()
  return { mosquitto, proxy: await testProxy({ broker: { url: mosquitto.url }, hooks: hook ? [hook] : [], ...config }) }
}

const HOOK = `
import { type Client, defineHook, deny } from 'mproxy'

const own = (client: Client, topic: string): string => \`fleet/\${client.username}/\${topic}\`

export default defineHook({
  authConnect: async ({ username }) => (username ? undefined : deny('say who you are', { code: 'bad-credentials' })),
  authPublish(client, message) {
    if (message.topic === 'secret') return deny('not that')
    message.topic = own(client, message.topic)
  },
  authSubscribe: (_client, { filter }) => filter.startsWith('fleet/'),
})
`

test('real clients talk through the command over TCP and WebSocket, while a TypeScript hook refuses and rewrites', async () => {
  const mosquitto = await startMosquitto()
  const listeners = [{ url: 'mqtt://127.0.0.1:0' }, { url: 'ws://127.0.0.1:0/mqtt' }]
  const proxy = await runningCommand(
    { listeners, broker: { url: mosquitto.url }, hooks: ['./fleet.ts'] },
    { 'fleet.ts': HOOK },
  )
  const [tcp, websocket] = proxy.listeners.map(({ url }) => url)
  const target = ['-h', '127.0.0.1', '-p', new URL(tcp).port]
  const subscriber = start('mosquitto_sub', [...target, '-u', 'sub', '-t', 'fleet/#', '-v', '-C', '4'])
  const browser = await mqttClient(websocket, { username: 'web', protocolVersion: 5 })
  await browser.subscribeAsync('fleet/pub/#', { qos: 2 })
  await expect.poll(() => metric(proxy, 'mproxy_packets_total{direction="down",type="suback"}')).toBe(2)

  const publish = (...args) => run('mosquitto_pub', [...target, '-m', 'hi', ...args])
  expect((await publish('-t', 'a')).stderr).toContain('bad user name or password')
  expect((await publish('-u', 'pub', '-V', '5', '-q', '1', '-t', 'secret')).stderr).toContain('Not authorized')
  for (const version of ['31', '311', '5']) {
    expect(await publish('-u', 'pub', '-V', version, '-q', '2', '-t', version)).toMatchObject({ status: 0, stderr: '' })
  }
  await expect(browser.subscribeAsync('#')).rejects.toThrow('Not authorized')
  await browser.publishAsync('page', 'ho', { qos: 1 })

  await subscriber.exited
  expect(subscriber.stdout).toBe('fleet/pub/31 hi\nfleet/pub/311 hi\nfleet/pub/5 hi\nfleet/web/page ho\n')
  expect(browser.inbox.map(({ topic }) => topic)).toEqual(['fleet/pub/31', 'fleet/pub/311', 'fleet/pub/5'])
})

/** A conversation that uses most of the protocol. Gives every byte that the devices were sent, but for the CONNACK's properties. */
async function converse(target, version) {
  const v = { version }
  const stays = { ...v, id: 'a', clean: false, properties: [property.sessionExpiry(60), property.receiveMaximum(2)] }
  const rich = [
    property.user('b', '1'),
    property.user('a', ''),
    property.user('b', '2'),
    property.responseTopic('r'),
    property.correlationData([0, 255]),
  ]
  const first = await connectDevice(target, stays)
  await first.publish('kept', 'retained', { qos: 1, retain: true, properties: rich })
  await first.subscribe(['kept', 'q/#', '$share/g/shared', 'will'], {
    qos: 2,
    properties: [property.subscriptionId(5)],
  })
  first.send(frames.puback((await first.next('publish')).messageId), frames.disconnect())
  await first.closed

  const other = await connectDevice(target, {
    ...v,
    id: 'b',
    will: { topic: 'will', payload: 'gone', qos: 1, properties: rich },
  })
  await other.publish('q/1', Buffer.alloc(200_000, 'x'), { qos: 1, properties: [property.alias(3)] })
  await other.publish(version === 5 ? '' : 'q/1', '', { qos: 2, id: 9, properties: [property.alias(3), ...rich] })
  other.send(frames.pubrel(9))
  await other.next('pubcomp')
  await other.publish('shared', 'é', { qos: 1 })
  await other.unsubscribe('never')
  other.socket.end()
  await other.closed

  const again = await connectDevice(target, stays)
  for (let expected = 4; expected > 0; expected--) {
    const { qos, messageId } = await again.next('publish')
    again.send(qos === 2 ? frames.pubrec(messageId) : frames.puback(messageId))
    if (qos === 2) again.send(frames.pubcomp((await again.next('pubrel')).messageId))
  }
  await again.sync()
  const shown = ({ cmd, raw }) => (cmd === 'connack' ? raw.subarray(2, 4) : raw).toString('latin1')
  return [first, other, again].map(({ packets }) => packets.map(shown).sort())
}

test.for([3, 4, 5])('a device cannot tell mproxy from Mosquitto (version %s)', async (version) => {
  const reads = (_, { topic, payload, properties }) => void [topic, payload, properties]
  const { proxy } = await beforeMosquitto({ authPublish: reads, authDeliver: async (...args) => reads(...args) })
  expect(await converse(proxy, version)).toEqual(await converse(await startMosquitto(), version))
})

describe.each([4, 5])('on version %s', (version) => {
  test.for([1, 2])('after 100 refused deliveries at QoS %s, an allowed one arrives', async (qos) => {
    const { proxy, mosquitto } = await beforeMosquitto({ authDeliver: (_, { topic }) => topic === 'yes' })
    const subscriber = await mqttClient(proxy.listeners[0].url, {
      protocolVersion: version,
      properties: { receiveMaximum: 5 },
    })
    await subscriber.subscribeAsync('#', { qos })
    const publisher = await mqttClient(mosquitto.url)
    for (const topic of [...Array(100).fill('no'), 'yes']) await publisher.publishAsync(topic, 'x', { qos })
    await expect.poll(() => subscriber.inbox).toMatchObject([{ topic: 'yes' }])
  })
})

test('the will is published when the device vanishes, and not after a DISCONNECT behind a slow hook', async () => {
  const { proxy, mosquitto } = await beforeMosquitto({
    authPublish: () => new Promise((resolve) => setTimeout(resolve, 10)),
  })
  const watcher = await connectDevice(mosquitto)
  await watcher.subscribe('#')
  const polite = await dial(proxy)
  polite.socket.end(
    frames.bytes(frames.connect({ will: { topic: 'will/polite' } }), frames.publish('last'), frames.disconnect()),
  )
  await polite.closed
  const vanishing = await connectDevice(proxy, { will: { topic: 'will/vanished' } })
  vanishing.socket.resetAndDestroy()
  expect([(await watcher.next()).topic, (await watcher.next()).topic]).toEqual(['last', 'will/vanished'])
})

test('a device that sends only refused publishes outlives a silent one', async () => {
  const { proxy } = await beforeMosquitto({ authPublish: () => false })
  const busy = await connectDevice(proxy, { keepAlive: 2 })
  const refusals = setInterval(() => busy.send(frames.publish('no')), 500)
  const silent = await connectDevice(proxy, { keepAlive: 3 })
  await silent.closed
  clearInterval(refusals)
  expect(await busy.sync()).toEqual([])
})

test('a Mosquitto bridge works through the proxy, both ways', async () => {
  const { proxy, mosquitto: central } = await beforeMosquitto({
    authConnect: (client) => void Object.assign(client, { id: 'edge' }),
  })
  const atCentre = await mqttClient(central.url)
  await atCentre.publishAsync('from/centre', 'x', { qos: 1, retain: true })
  await atCentre.subscribeAsync('from/edge')
  const bridge = ['connection up', `address 127.0.0.1:${new URL(proxy.listeners[0].url).port}`, 'topic from/# both 1']
  const edge = await startMosquitto({ settings: ['allow_anonymous true', ...bridge] })
  const atEdge = await mqttClient(edge.url)
  await atEdge.subscribeAsync('from/centre')
  await expect.poll(() => atEdge.inbox).toHaveLength(1)
  await atEdge.publishAsync('from/edge', 'x', { qos: 1 })
  await expect.poll(() => atCentre.inbox).toHaveLength(1)
  expect(central.running.stderr).toMatch(/New bridge connected .* as edge/)
})

test('when Mosquitto dies, devices are closed and the proxy is unready', async () => {
  const { proxy, mosquitto } = await beforeMosquitto(undefined, { admin: { url: 'http://127.0.0.1:0' } })
  const status = async (path) => (await fetch(`${proxy.admin.url}${path}`)).status
  const client = await mqttClient(proxy.listeners[0].url)
  expect(await status('/readyz')).toBe(200)
  mosquitto.running.child.kill('SIGKILL')
  await once(client, 'close')
  await expect.poll(() => status('/readyz')).toBe(503)
  expect([await status('/healthz'), (await connectDevice(proxy)).connack.code]).toEqual([200, 3])
  expect(await metric(proxy, 'mproxy_broker_up')).toBe(0)
  expect(await metric(proxy, 'mproxy_broker_dial_failures_total')).toBe(1)
})
