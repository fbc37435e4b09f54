import { expect, test } from 'vitest'
import { deny } from '../../src/index.ts'
import { connectDevice, scriptedBroker } from '../support/endpoint.ts'
import * as frames from '../support/frames.ts'
import { adminProxy, api, fileWith, readAll, watch } from '../support/inspect.ts'

const { property } = frames
const encoded = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')
const CLAIMS = encoded({ sub: 'alice' })
const TOKEN = `${encoded({ alg: 'HS256' })}.${CLAIMS}.c2lnbmF0dXJl`

const proxyWith = async (...hooks) => adminProxy({ broker: { url: (await scriptedBroker()).url }, hooks })

test.each([{ username: TOKEN }, { username: `Bearer ${TOKEN}` }, { id: TOKEN }])(
  'a JWT that names a client is in no event and no answer of the API (%#)',
  async (login) => {
    const proxy = await proxyWith({ authPublish: (client) => deny(`not ${client.username}`, { detail: client.id }) })
    const tap = await watch(proxy)
    const device = await connectDevice(proxy, { ...login, will: { topic: `wills/${TOKEN}` } })
    await device.subscribe(`devices/${TOKEN}/#`)
    await device.publish(`devices/${TOKEN}`, 'x', { qos: 1 })
    const present = await (await watch(proxy)).stop()
    const { connection } = present[0].client
    const answers = [
      await api(proxy, 'clients'),
      await api(proxy, `clients/${connection}`),
      await api(proxy, 'kick', { body: { connection }, headers: { 'content-type': 'application/json' } }),
    ]
    const events = await tap.stop()
    for (const shown of [events, present, ...answers]) {
      expect(JSON.stringify(shown)).toContain('[withheld]')
      expect(JSON.stringify(shown)).not.toContain(CLAIMS)
    }
    expect((await readAll(fileWith(`${tap.raw.join('\n')}\n`))).events).toHaveLength(events.length)
  },
)

test('events that are encoded in turns keep their place and their content', async () => {
  const proxy = await proxyWith({ authPublish: () => false })
  const taps = [await watch(proxy, { types: 'connect,publish' }), await watch(proxy, { types: 'connect,publish' })]
  const note = 'eyJ-'.repeat(4000)
  const device = await connectDevice(proxy, { version: 5, properties: [property.user('note', note)] })
  const text = `a${'😀\u202e"'.repeat(20_000)}`
  const bytes = Buffer.alloc(2 ** 21 + 1, 'abcdefg')
  device.send(...['first', text, 'between', bytes].map((payload) => frames.publish('a', payload, { version: 5 })))
  await device.publish('a', 'last', { qos: 1 })
  for (const tap of taps) {
    const [connect, ...published] = await tap.stop()
    expect(connect.properties.userProperties).toEqual([['note', note]])
    expect(published.map(({ payload }) => payload)).toEqual([
      'first',
      text,
      'between',
      bytes.toString('base64'),
      'last',
    ])
    expect(tap.raw.join()).not.toContain('\u202e')
    expect(tap.lines().at(-1).type).toBe('end')
  }
})

test('a packet that would take too long to decode is a gap', async () => {
  const proxy = await proxyWith({ authPublish: () => false })
  const tap = await watch(proxy, { types: 'publish' })
  const device = await connectDevice(proxy, { version: 5 })
  const properties = Array(20).fill(property.user('a', 'x'.repeat(60_000)))
  device.send(frames.publish('a', '', { version: 5, properties }))
  await device.publish('next', '', { qos: 1 })
  const events = await tap.stop()
  expect(events).toHaveLength(2)
  expect(events).toContainEqual(expect.objectContaining({ type: 'gap', cause: 'size', missed: 1 }))
})

test('a client’s detail lists only the first of its long filters, and counts them all', async () => {
  const proxy = await proxyWith()
  const device = await connectDevice(proxy)
  await device.subscribe(['a', 'b', 'c', 'd'].map((letter) => letter.repeat(60_000)))
  const [{ connection }] = (await api(proxy, 'clients')).body.clients
  const { body } = await api(proxy, `clients/${connection}`)
  expect([body.subscriptions.length, body.subscriptionCount]).toEqual([2, 4])
})
