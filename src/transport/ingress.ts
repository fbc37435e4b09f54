import type { Socket } from 'node:net'
import { HandshakeError, hasInput, peek } from './handshake.ts'
import { type ProxyHeader, parseProxyHeader } from './proxy-header.ts'

/** Takes the PROXY header off a socket, and leaves what follows it unread. */
export async function readProxyHeader(socket: Socket, trusted: boolean): Promise<ProxyHeader> {
  // A stranger is refused only once it speaks, so that a health check from anywhere stays out of the log.
  await peek(socket)
  if (!trusted) throw new HandshakeError('the peer is not in proxyProtocol.trust')
  let bytes = Buffer.alloc(0)
  do {
    bytes = Buffer.concat([bytes, socket.read()])
    const header = parseProxyHeader(bytes)
    if (header) {
      if (bytes.length > header.length) socket.unshift(bytes.subarray(header.length))
      return header
    }
  } while (await hasInput(socket))
  throw new HandshakeError('the connection ended within the PROXY header')
}
