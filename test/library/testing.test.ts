import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { ConfigError, deny } from 'mproxy'
import { createTestProxy } from 'mproxy/testing'
import { expect, onTestFinished, test, vi } from 'vitest'
import { folderWith } from '../support/programs.ts'
import { deviceThrough, gate, kitWith, lines } from './kit.ts'

test.each([3, 4, 5])('an MQTT level %i device connects, subscribes, publishes and is delivered to', async (version) => {
  const kit = await kitWith({ authConnect() {} }, { tenants: {}, broker: { username: 'proxy', password: 'secret' } })
  const device = await kit.connect({ id: 'a', username: 'acme', password: 'own', version })
  expect(await device.subscribe('in/#', { qos: 2 })).toEqual({ allowed: true, code: 2 })
  expect(device.upstream).toEqual({
    id: 'acme:a',
    username: 'proxy',
    password: 'secret',
    subscriptions: [{ filter: 'tenants/acme/in/#', qos: 2 }],
  })
  for (const qos of [0, 1, 2]) {
    expect(await device.publish('out', { qos }, { qos })).toEqual({ allowed: true, code: qos === 0 ? undefined : 0 })
    expect((await device.deliver('tenants/acme/in', qos, { qos })).allowed).toBe(true)
  }
  expect(await device.deliver('tenants/other/in')).toMatchObject({ allowed: false, denial: { by: 'tenants' } })
  expect(lines(kit.published)).toEqual([0, 1, 2].map((qos) => `tenants/acme/out {"qos":${qos}}`))
  expect(lines(device.received)).toEqual(['in 0', 'in 1', 'in 2'])
  expect([(await device.unsubscribe('in/#')).allowed, device.upstream.subscriptions]).toEqual([true, []])
})

test('a refused device has its code and denial, and cannot be used', async () => {
  const seen = []
  const kit = await kitWith({
    authConnect({ address, certificate, headers, password }) {
      seen.push(address, certificate.subject.CN, headers.origin, `${password}`)
      return deny('who?', { code: 'bad-credentials' })
    },
  })
  const device = await kit.connect({
    address: '10.0.0.1',
    certificate: { subject: { CN: 'c' } },
    headers: { origin: 'o' },
    password: 'p',
  })
  expect(seen).toEqual(['10.0.0.1', 'c', 'o', 'p'])
  expect(device).toMatchObject({
    connected: false,
    upstream: undefined,
    connack: { allowed: false, code: 0x86, denial: { reason: 'who?' } },
  })
  await expect(device.publish('a')).rejects.toThrow('not connected; its last refusal was "who?"')
})

test('the built-in policy applies, and calls that overlap each get their own outcome', async () => {
  const { kit, device } = await deviceThrough([], { acl: { rules: [{ allow: 'all', topics: ['ok'] }] } })
  const outcomes = await Promise.all([
    device.publish('ok'),
    device.publish('no', '', { qos: 0 }),
    device.subscribe('no'),
  ])
  expect(outcomes).toMatchObject([
    { allowed: true },
    { allowed: false, denial: { by: 'acl' } },
    { allowed: false, code: 0x87 },
  ])
  expect(kit.denials).toHaveLength(2)
})

test('a will falls due when the connection is cut, or a hook ends it, but not at a DISCONNECT', async () => {
  const kit = await kitWith({ onPublish: (client) => client.disconnect() })
  for (const way of ['disconnect', 'drop', 'publish']) {
    const device = await kit.connect({ will: { topic: 'will', payload: way, properties: { willDelayInterval: 1 } } })
    await device[way]('bye')
    expect(device.connected).toBe(false)
  }
  expect(lines(kit.published)).toEqual(['will drop', 'bye ', 'will publish'])
})

test('slow hooks are awaited, and so is what they publish without waiting', async () => {
  const { kit, device } = await deviceThrough((_, { log, proxy }) => ({
    name: 'slow',
    authPublish: () => sleep(10),
    onPublish: () => sleep(10).then(() => void proxy.publish('echo', '1')),
    onDisconnect: () => sleep(10).then(() => log.debug({ n: 1 }, 'gone')),
    close: () => proxy.publish('closed', '2'),
  }))
  await device.publish('a', '0')
  expect(lines(kit.published)).toEqual(['a 0', 'echo 1'])
  await device.disconnect()
  expect(kit.logs).toMatchObject([{ level: 20, n: 1, msg: 'gone' }])
  await kit.close()
  expect(lines(kit.published).at(-1)).toBe('closed 2')
  await expect(kit.connect()).rejects.toThrow('closed')
})

test('one device can act while a hook holds another', async () => {
  const { open, opened } = gate()
  const { kit, device } = await deviceThrough({ authPublish: ({ id }) => id !== 'a' || opened })
  const held = device.publish('first')
  await (await kit.connect()).publish('second')
  open(true)
  await held
  expect(lines(kit.published)).toEqual(['second ', 'first '])
})

test('faults are listed, and fake timers drive a hook’s timeout', async () => {
  vi.useFakeTimers()
  onTestFinished(() => vi.useRealTimers())
  const entered = gate()
  const { kit, device } = await deviceThrough({ name: 'stuck', authPublish: () => entered.open() ?? gate().opened })
  const outcome = device.publish('a')
  await entered.opened
  vi.advanceTimersByTime(5000)
  expect((await outcome).allowed).toBe(false)
  expect(kit.faults).toEqual([{ hook: 'stuck', phase: 'authPublish', error: new Error('timed out after 5000 ms') }])
})

test('hooks and config are checked as at a real start', async () => {
  await expect(createTestProxy({ hooks: [{ AuthPublish() {} }] })).rejects.toThrow('did you mean "authPublish"')
  await expect(createTestProxy({ tenant: {} })).rejects.toThrow(ConfigError)
})

test('the kit runs the project’s own config, with a client that has the attributes of a token', async ({
  onTestFinished,
}) => {
  const folder = folderWith({
    'mproxy.yaml': `
      listeners: [{ url: "mqtt://0.0.0.0:1883" }, { name: inside, url: "mqtt://127.0.0.1:1884" }]
      broker: { url: embedded }
      hooks: [./stamp.mjs]
      bans: { file: bans.jsonl }
      auth: { jwt: { secret: a-secret-that-is-long-enough-for-hs256 } }
      acl:
        rules:
          - { allow: all, topics: ["sites/\${attributes.site}/#"] }
          - { allow: all, topics: ["#"], when: { listener: inside } }`,
    'stamp.mjs': 'export default { authPublish(client, message) { message.payload = client.attributes.site } }',
  })
  const kit = await createTestProxy({ config: join(folder, 'mproxy.yaml'), denyAction: 'disconnect' })
  onTestFinished(() => kit.close())
  const hello = { username: 'pump', attributes: { site: 'oslo' } }
  const [device, inside] = [await kit.connect(hello), await kit.connect({ ...hello, listener: 'inside' })]
  await device.publish('sites/oslo/t')
  await inside.publish('sites/rome/t')
  await device.publish('sites/rome/t')
  expect(kit.published.map(({ topic, text }) => `${topic} ${text}`)).toEqual(['sites/oslo/t oslo', 'sites/rome/t oslo'])
  expect([device.connected, (await kit.connect({ username: 'pump' })).connected]).toEqual([false, false])
  expect(readdirSync(folder).sort()).toEqual(['mproxy.yaml', 'stamp.mjs'])
})
