import { expect, test } from 'vitest'
import { CONNACK, closed, connectPacket, listening, nth, PINGREQ, publishPacket, tcp, websocket } from './harness.ts'

const URL = 'ws://127.0.0.1:0/mqtt'
const LIMITS = { maxPacketSize: '1KiB', maxConnectSize: '1KiB' }

async function connected(limits = {}) {
  const listener = await listening({ url: URL }, { limits })
  const device = await websocket(listener.url)
  return { ...listener, device, seen: await nth(listener.accepted) }
}

test('a packet over three frames, in fragments, and three packets in one frame all arrive', async () => {
  const { device, seen } = await connected()
  const packet = connectPacket('a')
  const thirds = [packet.subarray(0, 1), packet.subarray(1, 7), packet.subarray(7)]
  for (const third of thirds) device.send(third)
  device.send(Buffer.alloc(0))
  for (const third of thirds) device.send(third, { fin: third === thirds[2] })
  device.send(Buffer.concat([PINGREQ, PINGREQ, PINGREQ]))
  await expect.poll(seen.bytes).toEqual(Buffer.concat([packet, packet, PINGREQ, PINGREQ, PINGREQ]))
})

test('to a device, each frame carries one whole packet', async () => {
  const { device, seen } = await connected()
  const packets = [CONNACK, ...[0, 124, 125, 20_000, 3_000_000].map((size) => publishPacket('a', Buffer.alloc(size)))]
  seen.link.write([Buffer.concat(packets.slice(0, 4)), Buffer.concat(packets.slice(4))])
  await nth(device.frames, 5)
  expect(device.frames.map((frame, index) => frame.equals(packets[index]))).toEqual(Array(6).fill(true))
})

test.for([
  [['mqtt'], 'mqtt'],
  [['mqttv3.1'], 'mqttv3.1'],
  [['chat', 'mqttv3.1', 'mqtt'], 'mqtt'],
  [[], ''],
])('of the subprotocols %j, %j is chosen, and never compression', async ([offered, chosen]) => {
  const { url } = await listening({ url: URL })
  const { protocol, extensions } = await websocket(url, offered)
  expect([protocol, extensions]).toEqual([chosen, ''])
})

test('another subprotocol or path is refused, and the query stays out of the log', async () => {
  const { url, warning, lines } = await listening({ url: URL })
  await expect(websocket(url, 'chat')).rejects.toThrow('400')
  await expect(websocket(`${url}/more?token=secret`)).rejects.toThrow('404')
  expect((await warning(1)).reason).toContain('served at /mqtt')
  await websocket(`${url}?token=secret`)
  expect(JSON.stringify(lines)).not.toContain('secret')
})

test('a URL with no path serves every path', async () => {
  const { url } = await listening({ url: 'ws://127.0.0.1:0' })
  expect((await websocket(`${url}/any`)).protocol).toBe('mqtt')
})

test('origins admits those browsers, and clients that are no browser', async () => {
  const { url, accepted } = await listening({
    url: URL,
    origins: ['https://App.example.com:443/', 'capacitor://localhost'],
  })
  for (const origin of ['https://app.example.com', 'capacitor://localhost', undefined])
    await websocket(url, 'mqtt', { origin })
  for (const origin of ['https://app.example.com.evil.test', 'http://app.example.com', 'null']) {
    await expect(websocket(url, 'mqtt', { origin })).rejects.toThrow('403')
    await expect(websocket(url, 'mqtt', { origin, protocolVersion: 8 })).rejects.toThrow('403')
  }
  expect(accepted.map(({ peer }) => peer.headers.origin)).toEqual([
    'https://app.example.com',
    'capacitor://localhost',
    undefined,
  ])
})

test('plain HTTP is told what this is, without a warning', async () => {
  const { port, warnings } = await listening({ url: URL })
  const response = await fetch(`http://127.0.0.1:${port}/mqtt`)
  expect([response.status, await response.text()]).toEqual([426, expect.stringContaining('MQTT client')])
  expect(warnings()).toEqual([])
})

const UPGRADE =
  'GET /mqtt HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n'
const KEY = 'Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n'

test.for([
  ['bare MQTT', connectPacket('a'), ''],
  ['speaks TLS', '\x16\x03\x01\x00', ''],
  ['set proxyProtocol', 'PROXY UNKNOWN\r\n', ''],
  ['no valid HTTP', 'hello\r\n', '400'],
  ['headers are too large', `${UPGRADE}Cookie: ${'a'.repeat(20_000)}\r\n\r\n`, '431'],
  ['Sec-WebSocket-Key', `${UPGRADE}\r\n`, '400'],
])('a wrong start is closed, and the log says "%s"', async ([reason, bytes, status]) => {
  const { port, warning } = await listening({ url: URL })
  const device = await tcp(port)
  device.write(bytes)
  await device.gone
  expect(device.received().toString('latin1', 9, 12)).toBe(status)
  expect(await warning()).toMatchObject({ msg: 'WebSocket handshake failed', reason: expect.stringContaining(reason) })
})

test('frames that come with the request are served, and a Close frame ends the link though TCP stays open', async () => {
  const { port, accepted } = await listening({ url: URL })
  const device = await tcp(port, { allowHalfOpen: true })
  const frames = [0x82, 0x82, 0, 0, 0, 0, ...PINGREQ, 0x88, 0x80, 0, 0, 0, 0]
  device.write(Buffer.concat([Buffer.from(`${UPGRADE}${KEY}\r\n`), Buffer.from(frames)]))
  const seen = await nth(accepted)
  await expect.poll(() => seen.events).toEqual(['data', 'end'])
  expect([seen.bytes(), seen.error]).toEqual([PINGREQ, undefined])
})

test('a text frame ends the link, after what came before it', async () => {
  const { device, seen } = await connected()
  device.send(PINGREQ)
  device.send('text')
  device.send(PINGREQ)
  expect(await device.gone).toBe(1003)
  await closed(seen)
  expect([seen.bytes(), seen.error.message]).toEqual([PINGREQ, expect.stringContaining('binary')])
})

test('one frame may hold more than maxPacketSize, but not without bound', async () => {
  const { device, seen } = await connected(LIMITS)
  seen.link.write([CONNACK])
  device.send(Buffer.alloc(500_000))
  await expect.poll(() => seen.bytes().length).toBe(500_000)
  device.send(Buffer.alloc(2_000_000))
  expect(await device.gone).toBe(1009)
})

test('a stranger cannot make mproxy hold a large first message', async () => {
  const { device, seen } = await connected()
  device.send(Buffer.alloc(1_000_000), { fin: false })
  await expect.poll(() => seen.error?.message).toContain('limits.maxConnectSize')
  expect(seen.link.socket.bytesRead).toBeLessThan(600_000)
})

test('a large message behind the CONNECT is not read until the device is accepted', async () => {
  const { device, seen } = await connected()
  device.send(PINGREQ)
  device.send(Buffer.alloc(4_000_000))
  await nth(seen.chunks)
  await expect.poll(() => seen.link.socket.isPaused()).toBe(true)
  seen.link.resume()
  expect(seen.link.socket.isPaused()).toBe(true)
  expect(seen.link.socket.bytesRead).toBeLessThan(600_000)
  seen.link.write([CONNACK])
  await expect.poll(() => seen.bytes().length).toBe(4_000_002)
})

test('a ping is answered, and a flood of them is cut off', async () => {
  const { device, seen } = await connected()
  seen.link.write([CONNACK])
  await new Promise((resolve) => device.once('pong', resolve).ping())
  device.pause()
  for (let count = 0; count < 2000; count++) device.ping(Buffer.alloc(125))
  await closed(seen)
})

test.for([
  ['127.0.0.1', '203.0.113.7', '203.0.113.7'],
  ['127.0.0.1', '198.51.100.1, 203.0.113.7', '203.0.113.7'],
  [['127.0.0.1', '10.0.0.0/8'], '198.51.100.1, 203.0.113.7:4711, 10.1.2.3', '203.0.113.7'],
  ['127.0.0.1', '[2001:DB8:0::1]:4711', '2001:db8::1'],
  ['127.0.0.1', '::ffff:203.0.113.7', '203.0.113.7'],
  ['127.0.0.1', '203.0.113.7, unknown', '127.0.0.1'],
  ['10.0.0.0/8', '203.0.113.7', '127.0.0.1'],
  [undefined, '203.0.113.7', '127.0.0.1'],
])('trusting %j, X-Forwarded-For %j means %s', async ([trust, header, address]) => {
  const { url, accepted } = await listening({ url: URL, forwardedFor: trust && { trust } })
  await websocket(url, 'mqtt', { headers: { 'X-Forwarded-For': header } })
  expect((await nth(accepted)).peer.address).toBe(address)
})
