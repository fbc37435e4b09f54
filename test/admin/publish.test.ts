import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { connectDevice, scriptedBroker } from '../support/endpoint.ts'
import { u16 } from '../support/frames.ts'
import { startMosquitto } from '../support/mosquitto.ts'
import { mqttClient } from '../support/mqtt-js.ts'
import { folderWith, freePort, needs } from '../support/programs.ts'
import { holder, tokenProxy } from './tokens.ts'

const publish = (proxy, name, body) => holder(proxy, name).post('publish', { topic: 'a', payload: 'x', ...body })
const refusal = (status, words) => ({ status, body: { error: expect.stringContaining(words) } })

test('a tenant’s token publishes inside its tenant, and the audit log has who did but no payload', async () => {
  const file = join(folderWith(), 'audit.jsonl')
  const proxy = await tokenProxy({ audit: { file } })
  const backend = await connectDevice(proxy, { id: 'backend', username: 'backend' })
  await backend.subscribe('#')
  const bytes = Buffer.from([0, 255, 7])
  expect(await publish(proxy, 'acme-ops', { payload: bytes.toString('base64'), encoding: 'base64' })).toMatchObject({
    status: 200,
    body: { topic: 'a', tenant: 'acme', qos: 1, retain: false, size: 3 },
  })
  expect(await backend.next()).toMatchObject({ topic: 'tenants/acme/a', payload: bytes })
  expect(await publish(proxy, 'acme-ops', { tenant: 'globex' })).toMatchObject(refusal(403, 'its own tenant'))
  expect(await publish(proxy, 'acme-ops', { topic: '$SYS/a' })).toMatchObject(refusal(400, '$ topic'))
  await publish(proxy, 'ops', { payload: 'hush', qos: 0 })
  expect(await backend.next()).toMatchObject({ topic: 'a', payload: Buffer.from('hush') })

  await proxy.close()
  const log = readFileSync(file, 'utf8')
  const lines = log
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
  expect(lines.filter(({ type }) => type === 'publish')).toMatchObject([
    { by: 'acme-ops', tenant: 'acme', topic: 'a', size: 3, outcome: 'sent' },
    { by: 'ops', topic: 'a', qos: 0, size: 4, outcome: 'sent' },
  ])
  expect(log).not.toContain('hush')
})

test('without a tenants section, nothing would keep a tenant’s message inside it', async () => {
  const proxy = await tokenProxy({ tenants: undefined })
  expect(await publish(proxy, 'acme-ops')).toMatchObject(refusal(403, 'no tenants section'))
  expect(await publish(proxy, 'ops', { tenant: 'acme' })).toMatchObject(refusal(400, 'no tenants section'))
})

needs('mosquitto')('a retained message reaches a later subscriber with its properties', async () => {
  const proxy = await tokenProxy({ broker: { url: (await startMosquitto()).url } })
  const userProperties = [
    ['k', '1'],
    ['k', '2'],
  ]
  const properties = { contentType: 'text/plain', responseTopic: 'reply', correlationData: 'AQI=', userProperties }
  expect((await publish(proxy, 'acme-ops', { qos: 2, retain: true, properties })).status).toBe(200)
  const pump = await mqttClient(proxy.listeners[0].url, { username: 'pump@acme', protocolVersion: 5 })
  const packet = await new Promise((resolve) => pump.subscribe('a').once('message', (_, __, got) => resolve(got)))
  expect(packet).toMatchObject({
    retain: true,
    properties: { ...properties, correlationData: Buffer.from([1, 2]), userProperties: { k: ['1', '2'] } },
  })
})

test('a bad request is explained', async () => {
  const proxy = await tokenProxy()
  for (const [body, status, words] of [
    [{ topic: 'a/#' }, 400, 'wildcard'],
    [{ payload: 'not base64', encoding: 'base64' }, 400, 'payload: expected base64'],
    [{ tenant: 'a/b' }, 400, 'a tenant is'],
    [{ retained: true }, 400, 'retained'],
    [{ properties: { responseTopic: '#' } }, 400, 'response topic'],
    [{ payload: 'x'.repeat(300_000) }, 413, '256 KiB'],
  ]) {
    expect(await publish(proxy, 'ops', body)).toMatchObject(refusal(status, words))
  }
})

test('the broker’s refusal is passed on', async () => {
  const broker = await scriptedBroker({ publish: ({ messageId }) => Buffer.from([0x40, 3, ...u16(messageId), 0x87]) })
  const proxy = await tokenProxy({ broker: { url: broker.url } })
  expect(await publish(proxy, 'ops')).toMatchObject(refusal(502, 'refused the publish with 0x87'))
})

test('a tenant’s rate is bounded, and uses up nobody else’s', async () => {
  const proxy = await tokenProxy()
  let answer = await publish(proxy, 'acme-ops')
  for (let sent = 0; sent < 500 && answer.status === 200; sent++) answer = await publish(proxy, 'acme-ops')
  expect(answer).toMatchObject(refusal(429, '20 messages a second'))
  expect((await publish(proxy, 'globex-ops')).status).toBe(200)
})

test('a broker that is silent or down gives 504, few messages wait for it, and it is used again once it answers', async () => {
  let answers = false
  const broker = await scriptedBroker({
    publish: ({ messageId }) => answers && Buffer.from([0x40, 2, ...u16(messageId)]),
  })
  const slow = await tokenProxy({ broker: { url: broker.url } })
  const down = await tokenProxy({ broker: { url: `mqtt://127.0.0.1:${await freePort()}` } })
  const [ofOperator, ofTenant, ...waiting] = await Promise.all([
    publish(down, 'ops'),
    publish(down, 'acme-ops'),
    ...Array.from({ length: 9 }, () => publish(slow, 'acme-ops')),
  ])
  expect(ofOperator).toMatchObject(refusal(504, 'ECONNREFUSED'))
  expect(ofTenant).toMatchObject({ status: 504, body: { error: 'the broker did not acknowledge within 5s' } })
  expect(waiting.map(({ status }) => status).sort()).toEqual([429, ...Array(8).fill(504)])
  answers = true
  expect((await publish(slow, 'acme-ops')).status).toBe(200)
}, 20_000)
