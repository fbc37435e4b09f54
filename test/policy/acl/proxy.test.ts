import { writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { startProxy } from '../../../src/proxy.ts'
import { connectDevice } from '../../support/endpoint.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { needs } from '../../support/programs.ts'
import { connectThrough, metric, runningCommand } from '../../support/proxy.ts'
import { configFile } from './support.ts'

const withMosquitto = needs('mosquitto')
const OWN = { allow: 'all', topics: ['devices/${clientId}/#', 'open'] }
const topicsOf = (packets) => packets.filter(({ cmd }) => cmd === 'publish').map(({ topic }) => topic)

/** A proxy with this acl in front of Mosquitto, and `direct`, a client of Mosquitto itself. */
async function guarded(acl, files = {}) {
  const broker = await startMosquitto()
  const config = (acl) => ({
    listeners: [{ url: 'mqtt://127.0.0.1:0' }],
    broker: { url: broker.url },
    log: { level: 'silent' },
    acl,
  })
  const file = configFile(config(acl), files)
  const proxy = await startProxy({ file, env: {} })
  onTestFinished(() => proxy.close())
  const direct = await connectDevice(broker)
  return {
    proxy,
    direct,
    async send(...topics) {
      for (const topic of topics) await direct.publish(topic, 'x', { qos: 1 })
    },
    rewrite(name, content, { reload = true } = {}) {
      writeFileSync(join(dirname(file), name), typeof content === 'string' ? content : JSON.stringify(config(content)))
      return reload && proxy.reload()
    },
  }
}

test.each(['+', '#', 'a/b'])('for the client id %s its rule grants nothing, and other rules work', async (id) => {
  const { device, broker } = await connectThrough([], { config: { acl: { rules: [OWN] } }, id })
  expect(await device.subscribe(['devices/+/#', 'devices/#', 'devices/a/b/#', 'open'])).toEqual([0x80, 0x80, 0x80, 0])
  await device.publish('devices/a/b/x', '', { qos: 1 })
  await device.publish('open', '', { qos: 1 })
  expect(topicsOf(broker.packets)).toEqual(['open'])
})

test('a/+ does not admit a/#, and a shared subscription is judged by its filter', async () => {
  const rules = [{ allow: 'subscribe', topics: ['a/+', '$share/#', '$queue/#'] }]
  const { device } = await connectThrough([], { config: { acl: { rules } }, version: 5 })
  const filters = ['a/#', 'a/+', '$share/g/secret/#', '$queue/secret/#', '$share/g/a/+', '$queue/a/b']
  expect(await device.subscribe(filters)).toEqual([0x87, 0, 0x87, 0x87, 0, 0])
})

test('the device is told a short reason, and only the operator the rule', async () => {
  const denials = []
  const rules = [{ id: 'keep-out', deny: 'all', topics: '#' }]
  const hook = { onDeny: (_, denial) => denials.push(denial) }
  const { device } = await connectThrough(hook, { config: { acl: { rules } }, version: 5 })
  expect(await device.publish('a', '', { qos: 1 })).toMatchObject({
    code: 0x87,
    properties: { reasonString: 'not authorized to publish' },
  })
  expect(denials).toMatchObject([{ action: 'publish', topic: 'a', by: 'acl', rule: 'keep-out', shadow: false }])
})

test('a hook’s grants hold with no acl section', async () => {
  const authConnect = (client) => {
    client.grants = [{ permission: 'allow', action: 'subscribe', topics: ['${clientId}/+'] }]
  }
  const { device } = await connectThrough({ authConnect }, { id: 'a' })
  expect(await device.subscribe(['a/+', 'a/#', 'b/x'])).toEqual([0, 0x80, 0x80])
})

test('rules speak the device’s topics, and see the tenant', async () => {
  const config = { tenants: {}, acl: { rules: [{ allow: 'publish', topics: 'of/${tenant}' }] } }
  const { device, broker } = await connectThrough([], { config, username: 'acme' })
  for (const topic of ['of/other', 'of/acme']) await device.publish(topic, '', { qos: 1 })
  expect(topicsOf(broker.packets)).toEqual(['tenants/acme/of/acme'])
})

withMosquitto('a narrower deny is never delivered, retained or not', async () => {
  const { proxy, direct, send } = await guarded({
    rules: [
      { allow: 'all', topics: 'a/#' },
      { deny: 'all', topics: 'a/secret' },
    ],
  })
  for (const topic of ['a/secret', 'a/kept']) await direct.publish(topic, 'x', { qos: 1, retain: true })
  const device = await connectDevice(proxy)
  expect(await device.subscribe('a/#', { qos: 1 })).toEqual([1])
  await send('a/secret', 'a/live')
  expect(topicsOf(await device.sync())).toEqual(['a/kept', 'a/live'])
})

withMosquitto('a will on a forbidden topic is never published, nor one that a reload forbids', async () => {
  const { proxy, direct, rewrite } = await guarded({ rules: [{ allow: 'publish', topics: ['revoked', 'kept'] }] })
  await direct.subscribe('#')
  const devices = []
  for (const topic of ['forbidden', 'revoked', 'kept']) devices.push(await connectDevice(proxy, { will: { topic } }))
  expect(await rewrite('mproxy.yaml', { rules: [{ allow: 'publish', topics: 'kept' }] })).toBe(true)
  for (const device of devices) {
    device.socket.end()
    await device.closed
  }
  expect(topicsOf([await direct.next('publish'), ...(await direct.sync())])).toEqual(['kept'])
})

withMosquitto('when a reload removes a rule, deliveries stop, on a persistent session too', async () => {
  const { proxy, send, rewrite } = await guarded({ rules: [{ allow: 'all', topics: ['a', 'b'] }] })
  const [live, away] = [await connectDevice(proxy), await connectDevice(proxy, { id: 'away', clean: false })]
  for (const device of [live, away]) await device.subscribe(['a', 'b'], { qos: 1 })
  away.socket.end()
  await away.closed
  await send('a')
  expect(topicsOf(await live.sync())).toEqual(['a'])

  expect(await rewrite('mproxy.yaml', { rules: [{ allow: 'all', topics: 'b' }] })).toBe(true)
  await send('a', 'b')
  const back = await connectDevice(proxy, { id: 'away', clean: false })
  expect([topicsOf(await live.sync()), topicsOf(await back.sync())]).toEqual([['b'], ['b']])
})

withMosquitto('a broken file changes nothing, and a mended one is picked up by itself', async () => {
  const { proxy, rewrite } = await guarded({ file: 'a.acl' }, { 'a.acl': 'topic a\n' })
  const device = await connectDevice(proxy, { version: 5 })
  const mayPublish = async (topic) => (await device.publish(topic, '', { qos: 1 })).code !== 0x87
  expect(await rewrite('a.acl', 'topic b\ntop')).toBe(false)
  expect([await mayPublish('a'), await mayPublish('b')]).toEqual([true, false])
  await rewrite('a.acl', 'topic b\n', { reload: false })
  await expect.poll(() => mayPublish('b')).toBe(true)
  expect(await mayPublish('a')).toBe(false)
})

test('shadow mode logs and counts each refusal, and lets it pass', async () => {
  const running = await runningCommand({ acl: { mode: 'shadow', rules: [{ id: 'none', deny: 'all', topics: '#' }] } })
  const device = await connectDevice(running)
  expect(await device.subscribe('a')).toEqual([0])
  await device.publish('a', 'x')
  expect((await device.next('publish')).text).toBe('x')
  const expected = ['subscribe', 'publish', 'receive'].map((action) => ({
    action,
    topic: 'a',
    by: 'acl',
    rule: 'none',
  }))
  await expect.poll(() => running.lines('would deny')).toMatchObject(expected)
  expect(await metric(running, 'mproxy_shadow_denied_total{action="publish",by="acl"}')).toBe(1)
})
