import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import net from 'node:net'
import { join } from 'node:path'
import { generate } from 'mqtt-packet'
import pino from 'pino'
import { expect, onTestFinished } from 'vitest'
import { WebSocket } from 'ws'
import { stringify } from 'yaml'
import { loadConfig } from '../../src/config/load.ts'
import { openBroker } from '../../src/transport/broker.ts'
import { listen } from '../../src/transport/listener.ts'
import { TransportStats } from '../../src/transport/stats.ts'
import { certificateAuthority, lazily } from '../support/certificates.ts'
import { folderWith } from '../support/programs.ts'

export const CONNACK = Buffer.from([0x20, 2, 0, 0])
export const PINGREQ = Buffer.from([0xc0, 0])
export const DISCONNECT = Buffer.from([0xe0, 0])
export const connectPacket = (clientId, more = {}) => generate({ cmd: 'connect', clientId, ...more })
export const publishPacket = (topic, payload, more = {}) => generate({ cmd: 'publish', topic, payload, ...more })

/** A CA, a server's and a device's certificate, and the files of a listener that uses them. */
export const pki = lazily(() => {
  const ca = certificateAuthority()
  const server = ca.issue('server')
  const files = { 'ca.crt': ca.cert, 'tls.crt': server.cert, 'tls.key': server.key }
  return { ca, server, device: ca.issue('/O=Acme/CN=device-1'), files }
})
export const SERVER_TLS = { cert: 'tls.crt', key: 'tls.key' }

/** A config file in a folder of its own. `config` is an object, or YAML. */
export function configured(config, files = {}) {
  const folder = folderWith({ ...files, 'mproxy.yaml': typeof config === 'string' ? config : stringify(config) })
  const file = join(folder, 'mproxy.yaml')
  const load = (changed = {}) => {
    for (const [name, text] of Object.entries(changed)) writeFileSync(join(folder, name), text)
    return loadConfig({ file, env: {} })
  }
  return { folder, file, load }
}

export function transportContext() {
  const lines = []
  const log = pino({ level: 'debug' }, { write: (line) => lines.push(JSON.parse(line)) })
  return { log, stats: new TransportStats(), lines, warnings: () => lines.filter(({ level }) => level > 20) }
}

/** Attaches to a link, and keeps what it tells. */
export function record(link) {
  const seen = { link, chunks: [], events: [], error: undefined, bytes: () => Buffer.concat(seen.chunks) }
  const note = (event) => seen.events.at(-1) !== event && seen.events.push(event)
  link.attach({
    onData(chunk) {
      seen.chunks.push(chunk)
      note('data')
    },
    onEnd(error) {
      seen.error = error
      seen.events.push('end')
    },
    onDrain: () => note('drain'),
    onClose: () => seen.events.push('close'),
  })
  onTestFinished(() => link.destroy())
  return seen
}

export const closed = (seen) => expect.poll(() => seen.events.at(-1)).toBe('close')

export async function nth(list, index = 0) {
  await expect.poll(() => list.length, { interval: 5 }).toBeGreaterThan(index)
  return list[index]
}

/** A listener with no sessions behind it: `accepted` has a record of each link, with its `peer` and `revoked`. */
export async function listening(listener, { files = {}, limits = {} } = {}) {
  const { load, folder } = configured({ listeners: [listener], limits }, files)
  const context = transportContext()
  const accepted = []
  const accept = (link, peer) => {
    const seen = Object.assign(record(link), { peer, revoked: [] })
    accepted.push(seen)
    return { revoke: (reason) => seen.revoked.push(reason) }
  }
  const { url, prepare, close } = await listen(0, load(), { ...context, accept })
  onTestFinished(close)
  const port = Number(new URL(url).port)
  const warning = async (index = 0) => {
    await expect.poll(() => context.warnings().length).toBeGreaterThan(index)
    return context.warnings()[index]
  }
  return { ...context, url, port, folder, accepted, close, warning, prepare: (changed) => prepare(load(changed)) }
}

export async function dialing(broker, { files = {}, limits = {} } = {}) {
  const { load } = configured({ broker, limits }, files)
  const context = transportContext()
  const opened = await openBroker(['broker'], load(), context)
  onTestFinished(opened.close)
  return { ...context, ...opened, prepare: (changed) => opened.prepare(load(changed)) }
}

/** Gives a socket `received()` and `gone`, and destroys it after the test. */
export function watched(socket) {
  const chunks = []
  socket.on('error', () => {}).on('data', (chunk) => chunks.push(chunk))
  onTestFinished(() => socket.destroy())
  const gone = new Promise((resolve) => socket.on('close', resolve))
  return Object.assign(socket, { received: () => Buffer.concat(chunks), gone })
}

export async function tcp(port, options = {}) {
  const socket = watched(net.connect({ port, host: '127.0.0.1', noDelay: true, ...options }))
  await once(socket, 'connect')
  return socket
}

export async function websocket(url, protocols = 'mqtt', options = {}) {
  const socket = new WebSocket(url, protocols, options)
  const frames = []
  socket.on('error', () => {}).on('message', (data) => frames.push(data))
  onTestFinished(() => socket.terminate())
  const gone = new Promise((resolve) => socket.on('close', resolve))
  await once(socket, 'open')
  return Object.assign(socket, { frames, gone })
}

/** A TCP server for this test. `sockets` are the watched connections. */
export async function serving(onSocket = (_socket) => {}, options = {}) {
  const sockets = []
  const server = net.createServer(options, (socket) => {
    sockets.push(watched(socket))
    onSocket(socket)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close())
  const { port } = server.address()
  return { port, url: `mqtt://127.0.0.1:${port}`, sockets, server }
}

/** Changes a table of times for this test. */
export function shorten(times, shorter) {
  const before = { ...times }
  Object.assign(times, shorter)
  onTestFinished(() => void Object.assign(times, before))
}

/** Writes until the link says that its peer lags; returns how many bytes that took. */
export function fill(link, packet = publishPacket('fill', Buffer.alloc(1 << 20))) {
  let size = packet.length
  while (link.write([packet])) size += packet.length
  return size
}
