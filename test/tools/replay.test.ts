import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { deny } from '../../src/index.ts'
import { Selection } from '../../src/observe/events/selection.ts'
import { Publisher } from '../../src/tools/replay/publisher.ts'
import { Replay } from '../../src/tools/replay/replay.ts'
import { certificateAuthority } from '../support/certificates.ts'
import { connectDevice, scriptedBroker } from '../support/endpoint.ts'
import * as frames from '../support/frames.ts'
import { published, recordingOf, TIME, VERSION_1 } from '../support/inspect.ts'
import { startMosquitto } from '../support/mosquitto.ts'
import { folderWith, needs, runCommand } from '../support/programs.ts'
import { testProxy } from '../support/proxy.ts'

const many = (count, fields) => Array.from({ length: count }, (_, at) => published('a', `${at}`, fields))
const publishesAt = (end) => end.packets.filter(({ cmd }) => cmd === 'publish')

async function replay(url, events, options = {}) {
  const publisher = await Publisher.connect({ url })
  onTestFinished(() => publisher.destroy())
  const run = new Replay(publisher, {
    selection: new Selection({}),
    speed: Number.POSITIVE_INFINITY,
    side: 'broker',
    ...options,
  })
  await run.run(events)
  await publisher.finish()
  return { sent: publisher.sent, remarks: run.remarks.join('\n') }
}

needs('mosquitto')('a broker gets what the first one got, in order, at every QoS', async () => {
  const { url, wsUrl } = await startMosquitto({
    websocket: true,
    settings: ['allow_anonymous true', 'max_queued_messages 0'],
  })
  const watcher = await connectDevice(url, { version: 5 })
  await watcher.subscribe('#')
  const { status, stdout, stderr } = await runCommand(['replay', VERSION_1, '--to', wsUrl, '--speed', 'max'])
  expect([status, stdout]).toEqual([0, expect.stringMatching(/^replayed 3 messages in /)])
  expect(stderr).toContain('left out 1 message that mproxy had refused')
  const got = Object.fromEntries((await watcher.sync()).map((message) => [message.topic, message]))
  expect(got).toMatchObject({
    'tenants/acme/devices/pump-7/status': {
      properties: { correlationData: Buffer.from([1, 2]), userProperties: { site: ['north', 'süd'] } },
    },
    'tenants/acme/devices/pump-7/raw': { payload: Buffer.from([0, 255, 16, 128]) },
    'tenants/globex/devices/meter/status': { text: '21.5 °C' },
  })
  for (const qos of [0, 1, 2]) {
    const events = many(500, { qos })
    expect((await replay(url, events)).sent).toBe(500)
    expect((await watcher.sync()).map(({ text }) => text)).toEqual(events.map(({ payload }) => payload))
  }
})

test('credentials come from the URL, and the device’s side can be had with its refused messages', async () => {
  const broker = await scriptedBroker({
    publish: ({ qos, messageId }) => qos && (qos === 1 ? frames.puback : frames.pubrec)(messageId, 0x87),
  })
  const to = broker.url.replace('//', '//ann%40x:p%3Ass+@')
  const result = await runCommand(['replay', VERSION_1, '+/+/firmware', '--to', to, '--include-denied'])
  const end = await broker.next()
  expect([end.packets[0].username, String(end.packets[0].password)]).toEqual(['ann@x', 'p:ss+'])
  expect(publishesAt(end)).toMatchObject([{ topic: 'devices/pump-7/firmware', text: 'v2', qos: 1 }])
  expect(result).toMatchObject({ status: 1, stderr: expect.stringContaining('refused 1 message, first devices/') })
})

test('properties stay, but for those of the connection; a cut payload is not sent', async () => {
  const broker = await scriptedBroker()
  const userProperties = [
    ['__proto__', 'x'],
    ['a', ''],
    ['a', '2'],
  ]
  const properties = { topicAlias: 3, contentType: '', userProperties }
  const { remarks } = await replay(broker.url, [
    published('a', 'x', { properties }),
    published('b', 'x', { payloadSize: 9 }),
  ])
  const expected = [frames.property.contentType(''), ...userProperties.map((pair) => frames.property.user(...pair))]
  expect(publishesAt(await broker.next()).map(({ raw }) => raw)).toEqual([
    frames.publish('a', 'x', { version: 5, properties: expected }),
  ])
  expect(remarks).toContain('left out 1 message that the recording does not have whole')
})

test('a broker without MQTT 5 gets 3.1.1', async () => {
  const { listeners } = await testProxy({
    hooks: [{ authConnect: ({ version }) => version < 5 || deny('too new', { code: 'unsupported-version' }) }],
  })
  const result = await replay(listeners[0].url, many(3, { qos: 1, properties: { contentType: 'x' } }))
  expect(result).toEqual({ sent: 3, remarks: 'the broker has no MQTT 5, so 3 messages went without properties' })
})

test('no message comes before its time', async () => {
  const broker = await scriptedBroker()
  const began = performance.now()
  await replay(broker.url, [published('a', ''), published('a', '', { time: TIME + 60_000 })], { speed: 200 })
  expect(performance.now() - began).toBeGreaterThan(290)
})

test('the broker’s window is kept to, and its loss is an error', async () => {
  const connect = () => frames.connack({ version: 5, properties: [frames.property.receiveMaximum(3)] })
  const broker = await scriptedBroker({ connect, publish: () => undefined })
  const outcome = expect(replay(broker.url, many(10, { qos: 1 }))).rejects.toThrow(
    'lost the broker: it disconnected: server busy',
  )
  const end = await broker.next()
  await expect.poll(() => publishesAt(end).length).toBe(3)
  end.socket.end(frames.disconnect(0x89))
  await outcome
  await end.closed
  expect(publishesAt(end).length).toBe(3)
})

test('a refused login is told without the password', async () => {
  const broker = await scriptedBroker({ connect: (_, version) => frames.connack({ version, code: 0x86 }) })
  const { status, stderr } = await runCommand([
    'replay',
    recordingOf([]),
    '--to',
    broker.url.replace('//', '//u:hush@'),
  ])
  expect([status, stderr]).toEqual([
    2,
    `cannot connect to ${broker.url}: it refused: bad username or password (0x86)\n`,
  ])
})

needs('openssl')('over TLS, the broker is verified and a client certificate is sent', async () => {
  const authority = certificateAuthority()
  const cwd = folderWith({ ca: authority.cert, ...authority.issue('both') })
  const [ca, cert, key] = ['ca', 'cert', 'key'].map((name) => join(cwd, name))
  const proxy = await testProxy({
    listeners: [{ url: 'mqtts://127.0.0.1:0', tls: { ca, cert, key, clientCert: 'required' } }],
  })
  const args = ['replay', recordingOf(many(2)), '--to', proxy.listeners[0].url, '--cert', cert, '--key', key]
  const [trusting, wary] = await Promise.all([runCommand([...args, '--ca', ca]), runCommand(args)])
  expect(trusting).toMatchObject({ status: 0, stdout: expect.stringContaining('replayed 2 messages') })
  expect(wary).toMatchObject({ status: 2, stderr: expect.stringContaining('certificate') })
})
