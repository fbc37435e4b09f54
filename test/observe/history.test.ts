import { pino } from 'pino'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { deny } from '../../src/index.ts'
import { LINE_SCHEMAS } from '../../src/observe/events/schema.ts'
import { SAMPLING } from '../../src/observe/history/device.ts'
import { History } from '../../src/observe/history/history.ts'
import { Store } from '../../src/observe/history/store.ts'
import * as frames from '../support/frames.ts'
import { memoryProxy, settle } from '../support/memory-session.ts'

const { publish, property } = frames
const JWT = `eyJhbGciOiJIUzI1NiJ9.${Buffer.from('{"sub":"hush"}').toString('base64url')}.c2lnbmF0dXJl`

const login = {
  authConnect(client) {
    client.tenant = client.username?.split('@')[1]
    return client.password?.toString() === 'wrong' ? deny('wrong password') : true
  },
  authPublish: (_, { topic }) => topic !== 'secret',
}

/** Sessions without sockets, and a clock that stands still, so that no lane gains credit. */
function recorded({ size = 2 ** 20, maxPayload = 1024, hooks = [] } = {}) {
  vi.useFakeTimers({ toFake: ['Date'], now: 1_790_000_000_000 })
  onTestFinished(() => vi.useRealTimers())
  const proxy = memoryProxy([login, ...hooks])
  const config = {}
  const history = new History({ size, maxPayload }, { log: pino({ level: 'silent' }), config: () => config })
  proxy.context.history = history
  return {
    ...proxy,
    history,
    events: (selection, more) => [...history.events({ selection, ...more })],
    async visit(options, ...packets) {
      const { device, broker } = await proxy.open(options)
      device.send(...packets, frames.disconnect())
      broker.hangUp()
      await settle()
    },
    async fail(options) {
      proxy.accept().device.send(frames.connect({ username: 'u', password: 'wrong', ...options }))
      await settle()
    },
  }
}

const typesOf = (events) => events.map(({ type }) => type)
const numbered = (count, from = 0) => Array.from({ length: count }, (_, index) => publish('t', `${from + index}`))
/** How many events there were, by what a reader is given and told. */
const accounted = (events) => events.reduce((sum, event) => sum + (event.missed ?? 1), 0)

test('a device’s connections are kept in order, as events that a recording could hold', async () => {
  const { open, events, history } = recorded()
  for (const payload of ['first', 'second']) {
    const { device, broker, session } = await open({ id: 'pump', will: { topic: 'gone', payload: 'bye' } })
    device.send(frames.subscribe(['in/#']), frames.pingreq)
    broker.send(frames.suback([0]), publish('in/a', Buffer.from([0xff, 0])))
    device.send(publish('out', payload, { qos: 1, id: 7, retain: true }), publish('secret', 'x'))
    history.note(session, { code: 'throttled', detail: 'over its rate' })
    device.hangUp()
    broker.hangUp()
    await settle()
  }
  const all = events()
  const once = ['connect', 'connack', 'subscribe', 'suback', 'publish', 'publish', 'publish', 'note', 'closed']
  expect(typesOf(all)).toEqual([...once, ...once])
  expect(all.slice(4, 9)).toMatchObject([
    { direction: 'down', topic: 'in/a', payload: '/wA=', encoding: 'base64' },
    { topic: 'out', payload: 'first', qos: 1, packetId: 7, retain: true, client: { id: 'pump' } },
    { topic: 'secret', outcome: 'dropped', denials: [{ action: 'publish', by: 'hook0' }] },
    { code: 'throttled' },
    { cause: 'lost' },
  ])
  expect(new Set(all.map(({ client }) => client.connection)).size).toBe(2)
  for (const event of all) LINE_SCHEMAS.get(event.type).parse(JSON.parse(JSON.stringify(event)))
  expect([...history.devices()]).toMatchObject([
    { id: 'pump', connected: false, connections: 2, messages: { up: 4, down: 2 }, refusals: 2 },
  ])
})

test('a payload is a copy, cut between characters, and a hook’s change is shown', async () => {
  const authPublish = (_, message) => {
    if (message.topic === 'edit') message.payload = Buffer.from('edited')
    if (message.topic === 'move') message.topic = 'moved'
  }
  const { open, events } = recorded({ maxPayload: 8, hooks: [{ authPublish }] })
  const { device } = await open({ version: 5 })
  const options = { version: 5, properties: [property.user('k', 'v')] }
  const chunk = Buffer.concat(['long', 'edit', 'move'].map((topic) => publish(topic, '1234567é and more', options)))
  device.listener.onData(chunk)
  chunk.fill(0)
  const kept = { payload: '1234567', payloadSize: 18, properties: { userProperties: [['k', 'v']] } }
  expect(events({ types: ['publish'] })).toMatchObject([
    { ...kept, outcome: 'passed' },
    { ...kept, broker: { payload: 'edited' } },
    { ...kept, outcome: 'changed', broker: { topic: 'moved' } },
  ])
})

test('no credential is ever written to the store', async () => {
  const add = vi.spyOn(Store.prototype, 'add')
  onTestFinished(() => add.mockRestore())
  const { visit, fail, events, history } = recorded()
  const properties = [property.user('token', 'hush-property'), property.user('note', 'hush-password')]
  await visit({ version: 5, id: 'a', username: 'u', password: 'hush-password', properties })
  await visit({ id: JWT, username: JWT }, publish(`devices/${JWT}`, 'x'), frames.subscribe([JWT]))
  await fail({ id: 'b', username: JWT })
  expect(events({ clientId: '[withheld]', types: ['publish'] })).toMatchObject([{ topic: 'devices/[withheld]' }])
  const memory = Buffer.from(add.mock.contexts[0].records.scratch.buffer).toString('latin1')
  expect(memory).toContain('devices/')
  expect(memory + JSON.stringify([...history.devices()])).not.toMatch(/hush|eyJ/)
})

test('a failed login has its cause, and so has a connection that never sent a valid CONNECT', async () => {
  const { fail, open, accept, events, history } = recorded()
  await fail({ id: 'by-hook', password: 'wrong', will: { topic: 'w', payload: 'x'.repeat(30_000) } })
  await open({ id: 'by-broker', answer: frames.connack({ code: 5 }) })
  accept().device.send(Buffer.from('GET / HTTP/1.1\r\n'))
  expect(events({ denied: true })).toMatchObject([
    { type: 'connect', client: { id: 'by-hook' }, denials: [{ reason: 'wrong password' }] },
    { type: 'connack', client: { id: 'by-broker' }, denials: [{ by: 'broker' }] },
    { type: 'closed', client: { id: '', address: '127.0.0.1' }, reason: expect.stringContaining('an HTTP request') },
  ])
  expect([...history.devices()]).toMatchObject([
    { id: 'by-hook', connections: 0, failedLogins: 1, lastClose: { cause: 'refused', reason: 'wrong password' } },
    { id: 'by-broker', failedLogins: 1 },
  ])
})

describe('a burst', () => {
  test('is sampled, keeps its last message, and the rest is counted', async () => {
    const { open, events } = recorded()
    const { device } = await open()
    for (const from of [0, 1000, 2000]) device.send(...numbered(1000, from))
    const messages = events({ types: ['publish'] })
    expect(messages.slice(SAMPLING.burst - 1)).toMatchObject([
      { payload: `${SAMPLING.burst - 1}` },
      { type: 'gap', cause: 'sampled', missed: 2999 - SAMPLING.burst, clientId: 'a' },
      { payload: '2999' },
    ])
    expect(typesOf(events({ types: ['connect'] }))).toEqual(['connect'])
  })

  test('that ends with other packets is counted too, and is no gap in a later time', async () => {
    const { open, events } = recorded()
    const { device } = await open()
    device.send(...numbered(500), frames.subscribe(['some/long/filter']))
    vi.advanceTimersByTime(1000)
    expect(accounted(events({ types: ['publish'] }))).toBe(500)
    device.send(publish('t', 'later'))
    expect(events({}, { since: Date.now() - 10 })).toMatchObject([{ payload: 'later' }])
  })
})

describe('a quiet device’s past outlasts', () => {
  const size = 128 * 1024
  const floods = {
    async 'a loud client'({ open }) {
      const { device } = await open({ id: 'loud' })
      for (let count = 0; count < 2000; count++) {
        vi.advanceTimersByTime(100)
        device.send(publish('t', 'x'.repeat(1000)), publish('secret', 'x'.repeat(1000)))
      }
    },
    async 'failed logins under new ids'({ fail }) {
      for (let count = 0; count < 600; count++) await fail({ id: `guess-${count}` })
    },
    async 'failed logins under its own id'({ fail }) {
      for (let count = 0; count < 600; count++) await fail({ id: 'quiet', username: 'thief@acme' })
    },
    async 'a client that takes a new id each time'({ visit }) {
      for (let count = 0; count < 600; count++) await visit({ id: `new-${count}` }, publish('t', 'x'))
    },
  }
  test.each(Object.keys(floods))('%s, within the size', async (name) => {
    const proxy = recorded({ size })
    await proxy.visit({ id: 'quiet', username: 'owner@acme' }, publish('t', 'last words'))
    await floods[name](proxy)
    expect(proxy.history.used).toBeLessThanOrEqual(size)
    const own = proxy.events({ clientId: 'quiet', username: 'owner@acme', tenant: 'acme' })
    expect(typesOf(own)).toEqual(['connect', 'connack', 'publish', 'disconnect', 'closed'])
    expect([...proxy.history.devices('acme')]).toMatchObject([{ username: 'owner@acme', connections: 1 }])
    expect(proxy.events()).toContainEqual(expect.objectContaining({ type: 'gap', cause: 'evicted' }))
    expect(proxy.events({}, { tenant: 'globex' })).toEqual([])
  })
})

test('what is pushed out while a reader pauses is counted, and nothing newer is given', async () => {
  const { open, history } = recorded()
  const { device } = await open()
  device.send(...numbered(100))
  const reader = history.events({ selection: { types: ['publish'] } })
  const read = [reader.next().value, reader.next().value]
  for (const packet of numbered(300, 100)) {
    vi.advanceTimersByTime(100)
    device.send(packet)
  }
  expect([...read, ...reader]).toMatchObject([{ payload: '0' }, { payload: '1' }, { cause: 'evicted', missed: 98 }])
})

test('a login that waits while the device’s older connection ends makes no gap', async () => {
  const { open, accept, events } = recorded()
  const older = await open()
  const newer = accept()
  newer.device.send(frames.connect({ id: 'a' }))
  await settle()
  older.broker.hangUp()
  await settle()
  newer.broker.send(frames.connack())
  await settle()
  expect(typesOf(events())).toEqual(['connect', 'connack', 'connect', 'closed', 'connack'])
  expect(events({ types: ['closed'] })[0].hint).toContain('taken over')
})

test.each([16, 64, 512])('in %i KiB, each event of a random fleet is given or counted, in order', async (kiB) => {
  const { open, fail, events, history } = recorded({ size: kiB * 1024 })
  let seed = kiB
  const random = (below) => {
    seed = (Math.imul(seed, 1_103_515_245) + 12_345) >>> 0
    return (seed >>> 8) % below
  }
  const connected = new Map()
  let happened = 0
  for (let step = 0; step < 1500; step++) {
    vi.advanceTimersByTime(random(50))
    const id = `d${random(120)}`
    const links = connected.get(id)
    if (random(10) === 0) {
      await fail({ id })
      happened += 3
    } else if (!links) {
      connected.set(id, await open({ id }))
      happened += 2
    } else if (random(4) === 0) {
      links.broker.hangUp()
      connected.delete(id)
      await settle()
      happened++
    } else {
      const count = random(8) === 0 ? 300 : 1
      links.device.send(...Array.from({ length: count }, () => publish('t', 'x'.repeat(random(400)))))
      happened += count
    }
    expect(history.used).toBeLessThanOrEqual(kiB * 1024)
  }
  const all = events()
  expect(accounted(all)).toBe(happened)
  expect(all.map(({ time }) => time)).toEqual(all.map(({ time }) => time).sort((a, b) => a - b))
})
