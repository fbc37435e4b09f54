import net from 'node:net'
import tls from 'node:tls'
import { createWebSocketStream, WebSocket } from 'ws'
import { frames } from './support.mjs'

function open(port, { tls: secure, websocket }) {
  if (websocket)
    return createWebSocketStream(new WebSocket(`ws://127.0.0.1:${port}`, 'mqtt'), { readableObjectMode: true })
  const options = { port, host: '127.0.0.1', noDelay: true }
  return secure ? tls.connect({ ...options, ca: secure.ca }).setNoDelay(true) : net.connect(options)
}

export const subscription = (number, level, version) =>
  frames.subscribe([`devices/dev-${number}/${level}`], { version })

/** Resolves to its socket, once it is connected and subscribed to its own topics. */
export function device(port, number, options = {}) {
  const { version = 4 } = options
  const socket = open(port, options)
  return new Promise((resolve, reject) => {
    const handshake = frames.splitter((packet) => {
      if (packet[0] === 0x20 && packet[3] === 0) socket.write(subscription(number, '#', version))
      else if (packet[0] === 0x90 && packet.at(-1) === 0) resolve(socket.off('data', handshake))
      else reject(new Error(`device ${number} was refused`))
    })
    socket.on('data', handshake).on('error', reject)
    socket.on('close', () => reject(new Error(`device ${number} was closed`)))
    socket.write(frames.connect({ version, id: `dev-${number}`, username: 'acme', keepAlive: 0 }))
  })
}

export async function fleet(port, count, options) {
  const sockets = []
  while (sockets.length < count) {
    const first = sockets.length
    const wave = Array.from({ length: Math.min(100, count - first) }, (_, index) =>
      device(port, first + index, options),
    )
    sockets.push(...(await Promise.all(wave)))
  }
  return sockets
}

export function hangUp(sockets) {
  for (const socket of sockets) socket.destroy()
}
