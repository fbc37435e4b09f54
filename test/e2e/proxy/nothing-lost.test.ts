// Reconnects, outages and reloads, with real clients in front of Mosquitto.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect } from 'vitest'
import { connectDevice, dial } from '../../support/endpoint.ts'
import * as f from '../../support/frames.ts'
import { gate } from '../../support/gate.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { mqttClient } from '../../support/mqtt-js.ts'
import { folderWith, needs, run } from '../../support/programs.ts'
import { testProxy } from '../../support/proxy.ts'

const test = needs('mosquitto', 'mosquitto_pub')
const numbers = (count) => Array.from({ length: count }, (_, index) => String(index))
const texts = ({ inbox }) => inbox.map(({ text }) => text)
const persistent = (clientId, protocolVersion = 4) => ({
  clientId,
  clean: false,
  protocolVersion,
  properties: { sessionExpiryInterval: 60 },
})

/** `watcher` is subscribed to everything, at the broker itself. */
async function setUp(config, settings = []) {
  const broker = await startMosquitto({ settings: ['allow_anonymous true', ...settings] })
  const proxy = await testProxy({ broker: { url: broker.url }, ...config })
  const watcher = await mqttClient(broker.url)
  await watcher.subscribeAsync('#', { qos: 1 })
  return { proxy, watcher, broker, url: proxy.listeners[0].url }
}

test.for([
  ['an async hook', { hooks: [{ authPublish: () => sleep(20) }] }],
  ['a tenant’s rate', { tenants: { from: '${clientId}' }, limits: { tenant: { messagesPerSecond: 10 } } }],
])('a job that connects for each message loses none to %s, and leaves no will', async ([, config]) => {
  const { url, watcher } = await setUp(config)
  const flags = ['-h', '127.0.0.1', '-p', new URL(url).port, '-i', 'cron', '--will-topic', 'will', '-t', 't', '-m']
  for (const text of numbers(20)) await run('mosquitto_pub', [...flags, text])
  await expect.poll(() => texts(watcher)).toEqual(numbers(20))
})

test('what a rate holds back arrives before the next connection, however much it is', async () => {
  const { proxy, watcher } = await setUp({ limits: { client: { messagesPerSecond: 10 }, connectTimeout: '4s' } })
  const old = await connectDevice(proxy, { id: 'a', will: { topic: 'will' } })
  old.socket.end(Buffer.concat([...numbers(900).map((text) => f.publish('t', text.padEnd(1000))), f.disconnect()]))
  expect((await connectDevice(proxy, { id: 'a' })).connack.code).toBe(0)
  await expect.poll(() => texts(watcher).map((text) => text.trim())).toEqual(numbers(900))
})

test('a slow login that has hung up does not displace the connection after it', async () => {
  const [slow, ended] = [gate(), gate()]
  let logins = 0
  const hook = { authConnect: () => (logins++ === 0 ? slow.opened : undefined), onEnd: () => ended.open() }
  const { proxy, watcher } = await setUp({ hooks: [hook] })
  const hello = { id: 'a', will: { topic: 'status', payload: 'offline' } }
  ;(await dial(proxy)).socket.end(Buffer.concat([f.connect(hello), f.subscribe(['cmd'])]))
  await expect.poll(() => logins).toBe(1)
  const live = await connectDevice(proxy, hello)
  slow.open()
  await ended.opened
  await live.publish('status', 'online', { qos: 1 })
  await expect.poll(() => texts(watcher)).toEqual(['online'])
})

test('commands that waited, and the device’s own publish, arrive after an outage of a hook’s database', async () => {
  let failures = Number.POSITIVE_INFINITY
  const ask = async () => {
    if (failures++ < 6) throw Object.assign(new Error('connect ECONNREFUSED'), { code: 'ECONNREFUSED' })
  }
  const { url, watcher } = await setUp({ hooks: [{ authPublish: ask, authDeliver: ask }] })
  const first = await mqttClient(url, persistent('a'))
  await first.subscribeAsync('cmd', { qos: 1 })
  await first.endAsync()
  for (const text of numbers(50)) await watcher.publishAsync('cmd', text, { qos: 1 })
  failures = 0
  const device = await mqttClient(url, persistent('a'))
  await device.publishAsync('reading', 'own', { qos: 1 })
  await expect.poll(() => [texts(device), texts(watcher).at(-1)]).toEqual([numbers(50), 'own'])
})

test.for(['connected', 'away'])(
  'a worker that loses a shared subscription while %s gets no more of the jobs',
  async (where) => {
    const rules = (workers) => workers.map((name) => `user ${name}\ntopic read jobs\n`).join('')
    const file = join(folderWith({ acl: rules(['one', 'two']) }), 'acl')
    const { proxy, url, watcher } = await setUp({ acl: { file } })
    const start = (name) => mqttClient(url, { ...persistent(name, 5), username: name, resubscribe: false })
    let [one, two] = [await start('one'), await start('two')]
    for (const worker of [one, two]) await worker.subscribeAsync('$share/g/jobs', { qos: 1 })
    const sendJobs = async (workers) => {
      writeFileSync(file, rules(workers))
      expect(await proxy.reload()).toBe(true)
      if (!one.connected) one = await start('one')
      // Behind mproxy's own request, at the broker.
      await one.unsubscribeAsync('nothing')
      for (const text of numbers(10)) await watcher.publishAsync('jobs', text, { qos: 1 })
    }
    if (where === 'away') await one.endAsync()
    await sendJobs(['two'])
    await expect.poll(() => texts(two)).toEqual(numbers(10))
    await sendJobs(['one', 'two'])
    await expect.poll(() => [one.inbox.length, two.inbox.length]).toEqual([5, 15])
  },
)

test('a refused shared subscription is taken out of a session from before the proxy', async () => {
  const { url, broker, watcher } = await setUp({ hooks: [{ authSubscribe: ({ id }) => id !== 'one' }] })
  const before = await mqttClient(broker.url, persistent('one', 5))
  await before.subscribeAsync('$share/g/jobs', { qos: 1 })
  await before.endAsync()
  const [one, two] = [await mqttClient(url, persistent('one', 5)), await mqttClient(url)]
  await expect(one.subscribeAsync('$share/g/jobs')).rejects.toThrow(/Not authorized/)
  await one.unsubscribeAsync('nothing')
  await two.subscribeAsync('$share/g/jobs')
  for (const text of numbers(10)) await watcher.publishAsync('jobs', text)
  await expect.poll(() => texts(two)).toEqual(numbers(10))
})

test('QoS 2 resends that are now refused do not fill the broker’s window', async () => {
  let allowed = true
  const { proxy } = await setUp({ hooks: [{ authPublish: () => allowed }] }, ['max_inflight_messages 20'])
  const hello = { id: 'a', version: 5, clean: false, properties: [f.property.sessionExpiry(60)] }
  async function sendAll(dup) {
    const device = await connectDevice(proxy, hello)
    for (let id = 1; id <= 20; id++) expect((await device.publish('t', '', { qos: 2, id, dup })).code >= 0x80).toBe(dup)
    return device
  }
  await sendAll(false)
  allowed = false
  const device = await sendAll(true)
  allowed = true
  expect((await device.publish('t', '', { qos: 2, id: 21 })).code).toBe(0)
  expect(await device.sync()).toEqual([])
})

test.for([4, 5])(
  'under denyAction: disconnect, a refusal at level %i costs one connection and no other message',
  async (level) => {
    const hook = { authPublish: (_, { topic }) => topic !== 'refused' }
    const { url, watcher } = await setUp({ denyAction: 'disconnect', hooks: [hook] })
    const device = await mqttClient(url, { ...persistent('a', level), reconnectPeriod: 20 })
    let closes = 0
    device.on('close', () => closes++)
    await Promise.allSettled(
      ['first', 'refused', 'third'].map((topic) => device.publishAsync(topic, topic, { qos: 1 })),
    )
    await expect.poll(() => texts(watcher)).toEqual(['first', 'third'])
    expect(closes).toBe(1)
  },
)

test('with tenants, messages just under the device’s and the broker’s packet size arrive', async () => {
  const { proxy, watcher } = await setUp({ tenants: { from: '${clientId}' } }, ['max_packet_size 1000'])
  const device = await connectDevice(proxy, { id: 'acme', version: 5, properties: [f.property.maximumPacketSize(128)] })
  await device.subscribe('in')
  await watcher.publishAsync('tenants/acme/in', 'x'.repeat(121))
  expect((await device.next('publish')).raw).toHaveLength(128)
  const payload = 'y'.repeat(device.connack.properties.maximumPacketSize - 11)
  expect((await device.publish('out', payload, { qos: 1 })).code).toBe(0)
})

test('a revoked will is not published when the device connects again', async () => {
  const file = join(folderWith({ acl: 'topic #\n' }), 'acl')
  const { proxy, watcher } = await setUp({ acl: { file } })
  await connectDevice(proxy, { id: 'a', will: { topic: 'will', payload: 'will' } })
  writeFileSync(file, 'topic t\n')
  await proxy.reload()
  await (await connectDevice(proxy, { id: 'a' })).publish('t', 'after')
  await expect.poll(() => texts(watcher)).toEqual(['after'])
})

test('QoS 2 publishes that piled up behind a hook do not overrun Mosquitto’s window', async () => {
  const piled = gate()
  const { url, watcher } = await setUp({ hooks: [{ authPublish: () => piled.opened }] })
  const device = await mqttClient(url, persistent('a'))
  let sent = 0
  device.on('packetsend', ({ cmd }) => cmd === 'publish' && ++sent === 200 && piled.open())
  await Promise.all(numbers(200).map((text) => device.publishAsync('t', text.padEnd(1000), { qos: 2 })))
  await expect.poll(() => texts(watcher).map((text) => text.trim())).toEqual(numbers(200))
})
