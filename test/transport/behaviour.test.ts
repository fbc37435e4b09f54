import { randomBytes } from 'node:crypto'
import { connectAsync } from 'mqtt'
import { expect, onTestFinished } from 'vitest'
import { startProxy } from '../../src/proxy.ts'
import { startMosquitto } from '../support/mosquitto.ts'
import { freePort, needs } from '../support/programs.ts'
import { configured, connectPacket, nth, pki, publishPacket, SERVER_TLS, websocket } from './harness.ts'

const test = needs('mosquitto', 'openssl')
const SCHEMES = ['mqtt', 'mqtts', 'ws', 'wss']
const isSecure = (scheme) => scheme === 'mqtts' || scheme === 'wss'

async function brokerOver(scheme) {
  if (scheme === 'embedded') return { url: scheme }
  const port = await freePort()
  const settings = [
    'allow_anonymous true',
    `listener ${port} 127.0.0.1`,
    ...(scheme.startsWith('ws') ? ['protocol websockets', 'socket_domain ipv4'] : []),
    ...(isSecure(scheme) ? ['certfile tls.crt', 'keyfile tls.key'] : []),
  ]
  await startMosquitto({ settings, files: pki().files })
  return { url: `${scheme}://127.0.0.1:${port}`, tls: isSecure(scheme) ? { ca: 'ca.crt' } : undefined }
}

async function proxyTo(scheme, limits = {}) {
  const listeners = SCHEMES.map((own) => ({ url: `${own}://127.0.0.1:0`, tls: isSecure(own) ? SERVER_TLS : undefined }))
  const config = { listeners, broker: await brokerOver(scheme), limits, log: { level: 'silent' } }
  const hook = { authPublish: (_, { topic }) => !topic.endsWith('/refused') }
  const proxy = await startProxy({ file: configured(config, pki().files).file, env: {} }, [hook])
  onTestFinished(() => proxy.close())
  return proxy.listeners.map(({ url }) => url)
}

async function device(url, options) {
  const client = await connectAsync(url, { reconnectPeriod: 0, ca: pki().ca.cert, ...options }, false)
  onTestFinished(() => client.endAsync(true))
  return client
}

/** What two devices on one listener can do. Its topics start with the listener's scheme. */
async function behaves(url, protocolVersion) {
  const [root] = url.split(':')
  const will = (payload) => ({ topic: `${root}/will`, payload })
  const [watcher, polite, vanishing] = await Promise.all(
    [{}, { will: will('polite') }, { will: will('vanished') }].map((more) => device(url, { protocolVersion, ...more })),
  )
  // More than a TLS record, but no more: Mosquitto 2.0 takes 100 ms for each 4 KiB of a packet over WebSocket.
  const large = randomBytes(17_000)
  const heard = []
  watcher.on('message', (topic, payload) => heard.push(`${topic} ${payload.equals(large) ? 'large' : payload}`))

  await polite.publishAsync(`${root}/kept`, 'retained', { qos: 2, retain: true })
  await watcher.subscribeAsync(`${root}/#`, { qos: 1 })
  await polite.publishAsync(`${root}/refused`, 'never')
  await polite.publishAsync(`${root}/a`, large, { qos: 1 })
  await nth(heard, 1)
  const burst = Array.from({ length: 200 }, (_, number) => `${number}`)
  for (const payload of burst) polite.publish(`${root}/a`, payload)
  await polite.endAsync()
  await nth(heard, 201)
  vanishing.stream.destroy()
  await nth(heard, 202)
  const expected = ['kept retained', 'a large', ...burst.map((payload) => `a ${payload}`), 'will vanished']
  expect(heard, url).toEqual(expected.map((line) => `${root}/${line}`))
}

test.for([...SCHEMES, 'embedded'])('every listener serves MQTT.js from a broker over %s', async (scheme) => {
  const urls = await proxyTo(scheme)
  await Promise.all(urls.map((url, index) => behaves(url, index % 3 === 0 ? 5 : 4)))
})

test('over WebSocket, a packet that is too large gets its DISCONNECT', async () => {
  const [, , url] = await proxyTo('mqtt', { maxPacketSize: '1KiB' })
  const socket = await websocket(url)
  socket.send(connectPacket('a', { protocolVersion: 5 }))
  await nth(socket.frames)
  socket.send(publishPacket('a', Buffer.alloc(300_000)))
  expect(await socket.gone).toBe(1000)
  expect([socket.frames[1][0], socket.frames[1][2]]).toEqual([0xe0, 0x95])
})
