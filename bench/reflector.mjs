import { once } from 'node:events'
import net from 'node:net'
import { frames } from './support.mjs'

/**
 * A broker that costs next to nothing, so that the proxy is what is measured. It grants CONNECT and SUBSCRIBE, and from the
 * first PUBLISH on it sends every byte back. Each message so crosses the proxy twice, and at QoS 1 each PUBACK does too.
 */
export async function startReflector() {
  const server = net.createServer({ noDelay: true }, (socket) => {
    let version = 4
    let reflecting = false
    const answer = frames.splitter((packet) => {
      const body = packet.findIndex((byte, at) => at > 0 && byte < 128) + 1
      if (packet[0] === 0x10) {
        version = packet[body + 6]
        socket.write(frames.connack({ version }))
      } else if (packet[0] === 0x82) socket.write(frames.suback([0], { version, id: packet.readUInt16BE(body) }))
      else if (packet[0] === 0xe0) socket.end()
    })
    socket.on('error', () => {})
    socket.on('data', (chunk) => {
      // A device waits for its SUBACK before it publishes, so the first PUBLISH begins a read.
      reflecting ||= chunk[0] >> 4 === 3 && chunk.includes('/telemetry')
      if (reflecting) socket.write(chunk)
      else answer(chunk)
    })
  })
  await once(server.listen({ host: '127.0.0.1', port: 0, backlog: 8192 }), 'listening')
  return { port: server.unref().address().port }
}
