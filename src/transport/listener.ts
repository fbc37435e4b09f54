import { once } from 'node:events'
import { type AddressInfo, createServer } from 'node:net'
import type { LoadedConfig } from '../config/loaded.ts'
import { descriptorsAreReserved } from '../runtime/first-use.ts'
import { FoldedLog } from '../runtime/folded-log.ts'
import { Acceptor, type ListenerContext } from './acceptor.ts'
import { checkDescriptors } from './descriptors.ts'
import { formatEndpoint, keyError, listenerSettings } from './settings.ts'
import { SOCKET_OPTIONS } from './socket-link.ts'

export interface Listener {
  /** With the port that it got. */
  url: string
  /** Reads the certificates again, and returns what puts them and the new limits to use. Throws a ConfigError. */
  prepare(next: LoadedConfig): () => void
  /** Stops accepting and drops unfinished handshakes. Accepted links stay with their sessions. */
  close(): void
}

/** A fleet reconnects all at once. The kernel lowers this to its own limit, net.core.somaxconn. */
const BACKLOG = 65_535
/** For a shortage that no accepted connection caused. */
const DESCRIPTOR_CHECK_INTERVAL = 1000

const BIND_PROBLEMS: Record<string, string> = {
  EADDRINUSE: 'the port is already in use; stop what holds it, or choose another',
  EACCES: 'permission denied; a port below 1024 needs root or CAP_NET_BIND_SERVICE',
  EADDRNOTAVAIL: 'this machine has no such address',
  EAFNOSUPPORT: 'this machine has no IPv6',
  ENOTFOUND: 'the host name does not resolve',
  EAI_AGAIN: 'the host name does not resolve',
}

export async function listen(index: number, loaded: LoadedConfig, context: ListenerContext): Promise<Listener> {
  const key = ['listeners', index]
  const settings = listenerSettings(index, loaded)
  const { endpoint } = settings
  const { stats } = context
  const tls =
    settings.tls && new (await import('./tls-server.ts')).TlsAcceptor(settings.tls, [...key, 'tls'], loaded, context)

  const server = createServer({ ...SOCKET_OPTIONS, pauseOnConnect: true })
  try {
    await once(server.listen({ host: endpoint.host, port: endpoint.port, backlog: BACKLOG }), 'listening')
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException
    const problem = `cannot listen on ${formatEndpoint(endpoint)}: ${BIND_PROBLEMS[code] ?? message}`
    throw keyError(loaded, [...key, 'url'], problem)
  }

  const url = formatEndpoint({ ...endpoint, port: (server.address() as AddressInfo).port })
  const log = new FoldedLog(context.log)
  const acceptor = new Acceptor(settings, tls, loaded, context, log)
  const watch = setInterval(checkDescriptors, DESCRIPTOR_CHECK_INTERVAL, log, stats).unref()
  server.on('connection', (socket) => {
    checkDescriptors(log, stats)
    if (descriptorsAreReserved()) socket.destroy()
    else acceptor.admit(socket, url)
  })
  server.on('error', (error) => {
    checkDescriptors(log, stats)
    log.line('error', 'accept failed', { listener: url, reason: error.message })
  })

  return {
    url,
    prepare(next) {
      const commit = tls?.prepare(next)
      return () => {
        acceptor.limits = next.config.limits
        commit?.()
      }
    },
    close() {
      clearInterval(watch)
      server.close()
      acceptor.close()
      log.close()
    },
  }
}
