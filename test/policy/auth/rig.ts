import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import http from 'node:http'
import { join } from 'node:path'
import { SignJWT } from 'jose'
import mqtt from 'mqtt'
import { onTestFinished } from 'vitest'
import { stringify } from 'yaml'
import { hashPassword } from '../../../src/policy/auth/password-hash.ts'
import { startProxy } from '../../../src/proxy.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { folderWith, needs } from '../../support/programs.ts'

export const test = needs('mosquitto')

export const BAD_ID = 0x85
export const BAD_CREDENTIALS = 0x86
export const NOT_AUTHORIZED = 0x87
export const UNAVAILABLE = 0x88
export const BANNED = 0x8a
export const QUOTA_EXCEEDED = 0x97

/** An MQTT.js client, on MQTT 5 unless told otherwise. `code` is its CONNACK's; `ended` gives its DISCONNECT's. */
export async function connect(url, options = {}) {
  // MQTT.js sends no password without a username.
  const username = options.password === undefined ? undefined : ''
  const client = mqtt.connect(url, { protocolVersion: 5, reconnectPeriod: 0, username, ...options })
  onTestFinished(() => void client.end(true))
  client.stream.setNoDelay?.(true)
  const device = { client, code: undefined, properties: {}, messages: [], ended: undefined }
  let farewell: number | undefined
  client.on('error', () => {})
  client.on('message', (topic, payload, { retain, properties }) => {
    device.messages.push({ topic, payload: payload.toString(), retain, responseTopic: properties?.responseTopic })
  })
  client.on('packetreceive', (packet) => {
    if (packet.cmd === 'disconnect') farewell = packet.reasonCode
    if (packet.cmd !== 'connack') return
    device.code = packet.reasonCode ?? packet.returnCode
    device.properties = packet.properties ?? {}
  })
  device.ended = new Promise((resolve) => client.once('close', () => resolve(farewell)))
  await Promise.race([device.ended, new Promise((resolve) => client.once('connect', resolve))])
  return device
}

/** Whether a round trip to the broker still works. */
export const isAlive = ({ client, ended }) =>
  Promise.race([ended.then(() => false), client.unsubscribeAsync('ping').then(Boolean, () => false)])

export const topicsOf = (device) => device.messages.map(({ topic }) => topic)

/** A proxy from a config file, in front of an open Mosquitto unless the config names a broker. */
export async function proxyWith(config, { files = {}, hooks = [] } = {}) {
  const broker = config.broker ?? { url: (await startMosquitto()).url }
  const base = { listeners: [{ url: 'mqtt://127.0.0.1:0' }], log: { level: 'silent' } }
  const folder = folderWith({ ...files, 'mproxy.yaml': stringify({ ...base, ...config, broker }) })
  const [denials, accepted] = [[], []]
  let live = 0
  const witness = {
    name: 'witness',
    onDeny: (_, denial) => denials.push(denial),
    onConnect(client) {
      accepted.push(client)
      client.state.live = ++live
    },
    onEnd(client) {
      if (client.state.live) live--
    },
  }
  const proxy = await startProxy({ file: join(folder, 'mproxy.yaml'), env: {} }, [...hooks, witness])
  onTestFinished(() => proxy.close())
  const { url } = proxy.listeners[0]
  const write = (name, text) => writeFileSync(join(folder, name), text)
  return {
    proxy,
    broker,
    url,
    folder,
    denials,
    /** The clients that the broker accepted, as a hook sees them. */
    accepted,
    live: () => live,
    write,
    connect: (options) => connect(url, options),
    codeFor: async (options) => (await connect(url, options)).code,
    reload(changes = {}, newFiles = {}) {
      for (const [name, text] of Object.entries(newFiles)) write(name, text)
      write('mproxy.yaml', stringify({ ...base, ...config, broker, ...changes }))
      return proxy.reload()
    },
  }
}

export async function passwordFile(passwords) {
  const line = async ([user, password]) => `${user}:${await hashPassword(Buffer.from(password))}\n`
  return (await Promise.all(Object.entries(passwords).map(line))).join('')
}

/** `answer` gives a status, or a value to send as JSON, or nothing where it has used the response itself. */
export async function httpService(answer) {
  const requests = []
  const server = http.createServer(async (incoming, response) => {
    const body = Buffer.concat(await incoming.toArray()).toString()
    const request = { method: incoming.method, url: incoming.url, headers: incoming.headers, body }
    requests.push(request)
    const result = await answer(request, response)
    if (typeof result === 'number') response.writeHead(result).end()
    else if (result) response.setHeader('content-type', 'application/json').end(JSON.stringify(result))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const close = () => {
    server.close()
    server.closeAllConnections()
  }
  onTestFinished(close)
  return { url: `http://127.0.0.1:${server.address().port}`, requests, close }
}

export const SECRET = 'a-test-secret-of-thirty-two-bytes'

export const sign = (claims, key = Buffer.from(SECRET), header = { alg: 'HS256' }) =>
  new SignJWT(claims).setProtectedHeader(header).sign(key)

/** A promise, and the function that resolves it. */
export function gate() {
  let open: (value?: unknown) => void
  const opened = new Promise((resolve) => {
    open = resolve
  })
  return { opened, open }
}
