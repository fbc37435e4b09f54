import type { Server } from 'node:http'
import type { Socket } from 'node:net'
import { ignore } from '../transport/handshake.ts'
import { skipProxyHeader } from '../transport/ingress.ts'

export interface Proxied {
  /** Whether this connection began with a PROXY header. */
  has(socket: Socket): boolean
  /** Drops the connections that the HTTP server does not know of yet. */
  close(): void
}

/** Lets a connection begin with a PROXY header, as a load balancer's health check may. `timeout` is in milliseconds. */
export function acceptProxyHeaders(server: Server, timeout: number): Proxied {
  const withHeader = new WeakSet<Socket>()
  const arriving = new Set<Socket>()
  // Node's own listener starts the HTTP parser, which must not see the header.
  const listeners = server.listeners('connection')
  server.removeAllListeners('connection').on('connection', async (socket: Socket) => {
    const timer = setTimeout(() => socket.destroy(), timeout)
    arriving.add(socket.on('error', ignore))
    try {
      if (await skipProxyHeader(socket)) withHeader.add(socket)
      if (!socket.readable) socket.destroy()
      else for (const listener of listeners) listener.call(server, socket)
    } catch {
      socket.destroy()
    } finally {
      clearTimeout(timer)
      arriving.delete(socket)
    }
  })
  return {
    has: (socket) => withHeader.has(socket),
    close() {
      for (const socket of arriving) socket.destroy()
    },
  }
}
