// The built command, stopped and reconfigured as an orchestrator does it.
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { connectDevice, dial, scriptedBroker } from '../../support/endpoint.ts'
import * as frames from '../../support/frames.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { accepts, folderWith, needs } from '../../support/programs.ts'
import { metric, runningCommand } from '../../support/proxy.ts'
import { project } from './files.ts'
import { statusOf } from './local.ts'

const SHUTTING_DOWN = 0x8b

async function connectMany(proxy, count, options) {
  const devices = []
  while (devices.length < count) devices.push(await connectDevice(proxy, options))
  return devices
}

async function terminate(proxy, signal = 'SIGTERM') {
  proxy.child.kill(signal)
  await expect.poll(() => proxy.stdout).toContain('shutting down')
}

test('at SIGTERM it is unready and takes no one new, but serves a client until its turn; a second signal ends it', async () => {
  const proxy = await runningCommand({ shutdown: { drain: '1h' } })
  const [first, second] = await connectMany(proxy, 2)
  const silent = await dial(proxy)
  expect(await statusOf(`${proxy.admin.url}/readyz`)).toBe(200)
  await terminate(proxy)

  await Promise.all([first.closed, silent.closed])
  expect(await statusOf(`${proxy.admin.url}/readyz`)).toBe(503)
  expect(await statusOf(`${proxy.admin.url}/healthz`)).toBe(200)
  expect(await metric(proxy, 'mproxy_draining')).toBe(1)
  expect(await accepts(new URL(proxy.listeners[0].url).port)).toBe(false)
  await second.subscribe('still/served')
  await second.publish('still/served', 'yes')
  expect(await second.next('publish')).toMatchObject({ text: 'yes' })

  proxy.child.kill('SIGTERM')
  expect(await proxy.exited).toBe(143)
})

test('SIGINT drains too, and the drain ends with its last client', async () => {
  const proxy = await runningCommand({ shutdown: { drain: '1h' } })
  const [, second] = await connectMany(proxy, 2)
  await terminate(proxy, 'SIGINT')
  second.send(frames.disconnect())
  expect(await proxy.exited).toBe(0)
})

test('clients are told why, and none goes before its share of the drain has passed', async () => {
  const broker = await scriptedBroker()
  const proxy = await runningCommand({ broker: { url: broker.url }, shutdown: { drain: '1s' } })
  const devices = await connectMany(proxy, 5, { version: 5 })
  const began = performance.now()
  proxy.child.kill('SIGTERM')
  await Promise.all(
    devices.map(async (device, turn) => {
      expect(await device.rest()).toMatchObject([{ cmd: 'disconnect', code: SHUTTING_DOWN }])
      expect(performance.now() - began).toBeGreaterThanOrEqual(turn * 200 - 5)
    }),
  )
  expect(await proxy.exited).toBe(0)
})

test('what is in flight, in both directions, is finished first', async () => {
  const scripted = await scriptedBroker({ publish: () => {} })
  const proxy = await runningCommand({ broker: { url: scripted.url }, shutdown: { drain: '0s' } })
  const device = await connectDevice(proxy, { version: 5 })
  const broker = await scripted.next()
  device.send(frames.publish('up', '', { version: 5, qos: 2, id: 7 }))
  broker.send(frames.publish('down', '', { version: 5, qos: 1, id: 9 }))
  await Promise.all([broker.next('publish'), device.next('publish')])
  await terminate(proxy)

  broker.send(frames.pubrec(7))
  await device.next('pubrec')
  device.send(frames.pubrel(7), frames.puback(9))
  expect(await device.rest()).toMatchObject([
    { cmd: 'pubcomp', messageId: 7 },
    { cmd: 'disconnect', code: SHUTTING_DOWN },
  ])
  expect(await broker.next('puback')).toMatchObject({ messageId: 9 })
  expect(await proxy.exited).toBe(0)
})

test('neither a broker that never acknowledges nor a hook that never closes keeps it alive', async () => {
  const scripted = await scriptedBroker({ publish: () => {} })
  const proxy = await runningCommand(
    { broker: { url: scripted.url }, hooks: [{ module: './stuck.mjs', timeout: '100ms' }], shutdown: { drain: '0s' } },
    {
      'stuck.mjs': 'setInterval(() => {}, 1000)\nexport default { onConnect() {}, close: () => new Promise(() => {}) }',
    },
  )
  const device = await connectDevice(proxy)
  device.send(frames.publish('up', '', { qos: 1 }))
  await (await scripted.next()).next('publish')
  proxy.child.kill('SIGTERM')
  expect(await device.rest()).toEqual([])
  expect(await proxy.exited).toBe(0)
  expect(proxy.lines('hook fault')).toMatchObject([{ phase: 'close' }])
})

needs('mosquitto').for([
  ['publish', ['gone/4', 'gone/5']],
  ['discard', []],
])('shutdown.wills: %s', async ([wills, expected]) => {
  const broker = await startMosquitto()
  const proxy = await runningCommand({ broker: { url: broker.url }, shutdown: { drain: '0s', wills } })
  const watcher = await connectDevice(broker)
  await watcher.subscribe('gone/+')
  for (const version of [4, 5])
    await connectDevice(proxy, { id: `v${version}`, version, will: { topic: `gone/${version}` } })
  proxy.child.kill('SIGTERM')
  expect(await proxy.exited).toBe(0)
  await expect.poll(() => broker.running.stderr.match(/Client v\d (disconnected|closed)/g)).toHaveLength(2)
  expect((await watcher.sync()).map(({ topic }) => topic).sort()).toEqual(expected)
})

const TALKATIVE_HOOK = `export default (_, { log }) => ({
  onDisconnect: ({ id }) => log.info({ id }, 'hook saw it go'),
  async close() {
    await new Promise((resolve) => setTimeout(resolve, 50))
    for (let line = 0; line < 5000; line++) log.info({ line }, 'hook closing')
  },
})`

test('hooks close after the last client, and more log than a pipe holds is written out', async () => {
  const proxy = await runningCommand(
    { hooks: ['./hook.mjs'], shutdown: { drain: '100ms' } },
    { 'hook.mjs': TALKATIVE_HOOK },
  )
  await connectMany(proxy, 2)
  proxy.child.kill('SIGTERM')
  expect(await proxy.exited).toBe(0)
  const said = proxy.lines().flatMap(({ msg }) => (msg.startsWith('hook ') ? [msg] : []))
  expect(said).toEqual([...Array(2).fill('hook saw it go'), ...Array(5000).fill('hook closing')])
})

test('a mounted ConfigMap is reloaded at each swap, and a broken one leaves the old policy', async () => {
  const volume = join(folderWith(), 'volume')
  const mount = (text) => project(volume, { acl: text })
  mount('topic readwrite first\n')
  const proxy = await runningCommand({ acl: { file: join(volume, 'acl') } })
  const device = await connectDevice(proxy)
  await device.subscribe('#')
  async function passing() {
    for (const topic of ['first', 'second', 'third']) await device.publish(topic, '', { qos: 1 })
    return (await device.next('publish')).topic
  }
  expect(await passing()).toBe('first')

  mount('topic readwrite second\n')
  await expect.poll(() => proxy.lines('reloaded')).toHaveLength(1)
  expect(await passing()).toBe('second')
  mount('topik readwrite third\n')
  await expect.poll(() => metric(proxy, 'mproxy_last_reload_successful')).toBe(0)
  expect(await passing()).toBe('second')
  mount('topic readwrite third\n')
  await expect.poll(() => metric(proxy, 'mproxy_last_reload_successful')).toBe(1)
  expect(await passing()).toBe('third')
})
