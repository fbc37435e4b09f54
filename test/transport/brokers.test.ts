import { generate, parser } from 'mqtt-packet'
import { describe, expect, onTestFinished, test } from 'vitest'
import { openBroker } from '../../src/transport/broker.ts'
import { PROBE } from '../../src/transport/health-check.ts'
import { startMosquitto } from '../support/mosquitto.ts'
import { freePort, needs } from '../support/programs.ts'
import {
  closed,
  configured,
  connectPacket,
  DISCONNECT,
  dialing,
  fill,
  listening,
  nth,
  publishPacket,
  record,
  serving,
  shorten,
  transportContext,
} from './harness.ts'

function packetsOf(seen) {
  const packets = []
  parser()
    .on('packet', (packet) => packets.push(packet))
    .parse(seen.bytes())
  return packets
}
const messagesOf = (seen) =>
  packetsOf(seen).flatMap(({ cmd, topic, payload }) => (cmd === 'publish' ? `${topic} ${payload}` : []))

async function client(broker, id, more = {}) {
  const seen = record(await broker.dial())
  seen.link.write([connectPacket(id, more)])
  await nth(seen.chunks)
  return seen
}

async function subscriber(broker) {
  const seen = await client(broker, 'subscriber')
  seen.link.write([generate({ cmd: 'subscribe', messageId: 1, subscriptions: [{ topic: '#', qos: 0 }] })])
  await expect.poll(() => packetsOf(seen).at(-1).cmd).toBe('suback')
  return seen
}

const WILL = { will: { topic: 'will', payload: 'gone' } }

for (const [name, check, urlOf] of [
  ['the embedded broker', test, async () => 'embedded'],
  ['Mosquitto over TCP', needs('mosquitto'), async () => (await startMosquitto()).url],
  ['Mosquitto over WebSocket', needs('mosquitto'), async () => (await startMosquitto({ websocket: true })).wsUrl],
]) {
  check(`${name} gets all that was written before end(), and publishes a will only without DISCONNECT`, async () => {
    const broker = await dialing({ url: await urlOf() })
    const watcher = await subscriber(broker)
    const publisher = await client(broker, 'publisher', WILL)
    const numbers = Array.from({ length: 900 }, (_, number) => number)
    const packets = numbers.map((number) =>
      publishPacket('a', `${number}`, { qos: number % 2, messageId: number + 1, retain: number % 5 === 0 }),
    )
    publisher.link.write([Buffer.concat(packets), DISCONNECT])
    publisher.link.end()
    await closed(publisher)

    const vanishing = await client(broker, 'vanishing', WILL)
    vanishing.link.write([publishPacket('a', 'last')])
    vanishing.link.end()
    await expect
      .poll(() => messagesOf(watcher))
      .toEqual([...numbers.map((number) => `a ${number}`), 'a last', 'will gone'])
  })
}

describe('the embedded broker', () => {
  const embedded = () => dialing({ url: 'embedded' })

  test('takes a long MQTT 3.1 id, and any number of packets right behind the CONNECT', async () => {
    const seen = record(await (await embedded()).dial())
    const publishes = Array.from({ length: 1500 }, (_, index) =>
      publishPacket('a', '', { qos: 2, messageId: index + 1 }),
    )
    seen.link.write([
      connectPacket('x'.repeat(99), { protocolId: 'MQIsdp', protocolVersion: 3 }),
      ...publishes,
      DISCONNECT,
    ])
    await closed(seen)
    expect(packetsOf(seen).map(({ cmd }) => cmd)).toEqual(['connack', ...Array(1500).fill('pubrec')])
  })

  test('holds a publisher back while its subscriber is paused', async () => {
    const broker = await embedded()
    const watcher = await subscriber(broker)
    const publisher = await client(broker, 'publisher')
    watcher.link.pause()
    const packet = publishPacket('a', Buffer.alloc(1 << 16))
    expect(publisher.link.write(Array(50).fill(packet))).toBe(false)
    await nth(watcher.chunks, 2)
    // A whole connection comes and goes meanwhile.
    ;(await client(broker, 'other')).link.destroy()
    expect(publisher.events).not.toContain('drain')
    expect(watcher.bytes().length).toBeLessThan(3 * packet.length)
    watcher.link.resume()
    await expect.poll(() => publisher.events).toContain('drain')
    const size = 9 + 50 * packet.length + fill(publisher.link)
    await expect.poll(() => watcher.bytes().length).toBe(size)
  })

  test('says why it ends a client whose topic is deeper than it can route', async () => {
    const seen = await client(await embedded(), 'deep')
    seen.link.write([publishPacket('a/'.repeat(100), '')])
    await closed(seen)
    expect(seen.error.message).toBe('topic has too many levels')
  })

  test('is shared within a proxy and not between two, and closes with its last user', async () => {
    const loaded = configured({ listeners: [{ url: 'mqtt://a', broker: { url: 'embedded' } }] }).load()
    const context = transportContext()
    const [common, own] = [
      await openBroker(['broker'], loaded, context),
      await openBroker(['listeners', 0, 'broker'], loaded, context),
    ]
    onTestFinished(common.close)
    const watcher = await subscriber(common)
    ;(await client(await embedded(), 'stranger')).link.write([publishPacket('a', 'elsewhere')])
    const publisher = await client(own, 'publisher')
    await own.close()
    publisher.link.write([publishPacket('a', 'here')])
    await expect.poll(() => messagesOf(watcher)).toEqual(['a here'])
    await common.close()
    await closed(watcher)
    await expect(common.dial()).rejects.toThrow('closed')
  })
})

describe('a failed dial', () => {
  test('says that the connection was refused, also where the name has several addresses', async () => {
    const url = `mqtt://localhost:${await freePort()}`
    await expect((await dialing({ url })).dial()).rejects.toThrow(`${url}: connection refused`)
  })

  test('names the HTTP status, and not the query', async () => {
    const { url } = await listening({ url: 'ws://127.0.0.1:0/mqtt' })
    const broker = await dialing({ url: `${url}x?token=secret` })
    await expect(broker.dial()).rejects.toThrow(/mqttx: WebSocket handshake failed: .*404$/)
  })

  test.for(['ws', 'mqtts'])('to a silent %s broker ends at limits.connectTimeout, or at close()', async (scheme) => {
    const { port, sockets } = await serving()
    const url = `${scheme}://127.0.0.1:${port}`
    const hasty = await dialing({ url }, { limits: { connectTimeout: '100ms' } })
    await expect(hasty.dial()).rejects.toThrow('no answer within 100 ms')
    const patient = await dialing({ url }, { limits: { connectTimeout: '1h' } })
    const attempt = patient.dial()
    await nth(sockets, 1)
    patient.close()
    await expect(attempt).rejects.toThrow('shutting down')
    await Promise.all(sockets.map(({ gone }) => gone))
  })
})

describe('probe()', () => {
  needs('mosquitto')('follows a broker that hangs, wakes and dies, over one connection while it can', async () => {
    shorten(PROBE, { cache: 0 })
    const { url, running } = await startMosquitto()
    const broker = await dialing({ url })
    for (let round = 0; round < 3; round++) expect(await broker.probe()).toBe(true)
    await expect.poll(() => running.stderr.match(/New connection/g)).toHaveLength(1)
    running.child.kill('SIGSTOP')
    PROBE.timeout = 200
    expect([await broker.probe(), await broker.probe()]).toEqual([false, false])
    running.child.kill('SIGCONT')
    await expect.poll(broker.probe).toBe(true)
    running.child.kill('SIGKILL')
    await running.exited
    expect(await broker.probe()).toBe(false)
  })

  test.for([
    [0, true],
    [5, true],
    [3, false],
  ])('takes CONNACK %i as %s, once for many callers', async ([code, ready]) => {
    shorten(PROBE, { cache: 60_000 })
    const { url, sockets } = await serving((socket) =>
      socket.once('data', () => socket.write(Buffer.from([0x20, 2, 0, code]))),
    )
    const broker = await dialing({ url, username: 'proxy', password: 'secret' })
    expect([...(await Promise.all([broker.probe(), broker.probe()])), await broker.probe()]).toEqual([
      ready,
      ready,
      ready,
    ])
    expect(sockets).toHaveLength(1)
    await broker.close()
    await sockets[0].gone
    const sent = packetsOf({ bytes: sockets[0].received })
    expect(sent).toMatchObject([{ username: 'proxy', clean: true }, ...(code === 0 ? [{ cmd: 'disconnect' }] : [])])
  })

  test.for([
    [4, 'proxy', 1],
    [5, 'proxy', 1],
    [2, 'proxy', 0],
    [5, undefined, 0],
  ])('stays ready at CONNACK %i for the user %s, and logs %i error', async ([code, username, errors]) => {
    shorten(PROBE, { cache: 0 })
    const { url } = await serving((socket) => socket.once('data', () => socket.write(Buffer.from([0x20, 2, 0, code]))))
    const broker = await dialing({ url, username, password: username && 'hunter2' })
    for (let round = 0; round < 3; round++) expect(await broker.probe()).toBe(true)
    const error = { level: 50, broker: url, reason: expect.stringContaining('broker.username and broker.password') }
    expect(broker.warnings()).toMatchObject(Array(errors).fill(error))
    expect(JSON.stringify(broker.lines)).not.toContain('hunter2')
  })

  test('takes no web server for a broker', async () => {
    const { url } = await serving((socket) => socket.write('HTTP/1.1 400 Bad Request\r\n\r\n'))
    expect(await (await dialing({ url })).probe()).toBe(false)
  })
})
