import { once } from 'node:events'
import { connect, isIP, type Socket } from 'node:net'
import type { ConnectionOptions } from 'node:tls'
import { onFirstUse } from '../runtime/first-use.ts'
import type { Link } from '../wire/link.ts'
import { LARGEST_PACKET } from '../wire/protocol.ts'
import { ignore } from './handshake.ts'
import { FROM_BROKER } from './read-gate.ts'
import { type Endpoint, formatEndpoint } from './settings.ts'
import { SOCKET_OPTIONS, SocketLink } from './socket-link.ts'
import { onread, TcpLink } from './tcp-link.ts'
import { tlsCause } from './tls-causes.ts'
import { WEBSOCKET_OPTIONS, WebSocketLink } from './websocket-link.ts'

export interface DialOptions {
  /** For all steps together, in milliseconds. */
  timeout: number
  /** Makes a PROXY header, which goes before all else, once the socket has connected. */
  preamble?: ((socket: Socket) => Buffer) | undefined
  tls?: ConnectionOptions | undefined
}

export interface Attempt {
  link: Promise<Link>
  abort(reason: string): void
}

const loadWs = onFirstUse(() => import('ws'))

/** Connects to a broker. The error of a failed attempt says why in plain words. */
export function dial(endpoint: Endpoint, { timeout, preamble, tls }: DialOptions): Attempt {
  const { host, port } = endpoint
  const plain = !tls && !endpoint.websocket
  const options = { host, port, ...SOCKET_OPTIONS }
  let socket: Socket = plain ? connect({ ...options, onread }).pause() : connect(options)

  async function steps(): Promise<Link> {
    await once(socket, 'connect')
    if (plain && !preamble) return new TcpLink(socket, FROM_BROKER)
    socket.on('error', ignore)
    // Before TLS takes the socket over, the header must have left it.
    if (preamble) await new Promise((resolve) => socket.write(preamble(socket), resolve))
    if (tls) {
      const { connect: connectTls } = await import('node:tls')
      checkAlive(socket)
      // SNI carries names only.
      const name = tls.servername ?? host
      socket = connectTls({ ...tls, socket, host: name, servername: isIP(name) ? '' : name }).on('error', reword)
      await once(socket, 'secureConnect').catch((error) => {
        throw new Error(`TLS handshake failed: ${tlsCause(error)}`, { cause: error })
      })
    }
    if (endpoint.websocket) return upgrade(socket, endpoint)
    checkAlive(socket)
    return plain ? new TcpLink(socket, FROM_BROKER) : new SocketLink(socket, FROM_BROKER)
  }

  let abort: Attempt['abort'] = ignore
  const link = new Promise<Link>((resolve, reject) => {
    const fail = (error: NodeJS.ErrnoException) => {
      clearTimeout(timer)
      socket.on('error', ignore).destroy()
      reject(Object.assign(new Error(`${formatEndpoint(endpoint)}: ${causeOf(error)}`), { code: error.code }))
    }
    abort = (reason) => fail(new Error(reason))
    const timer = setTimeout(abort, timeout, `no answer within ${timeout} ms`)
    steps().then((link) => {
      clearTimeout(timer)
      resolve(link)
    }, fail)
  })
  return { link, abort }
}

/**
 * Under TLS 1.3 the broker judges mproxy's certificate after the handshake is done, so its alert becomes the link's
 * error. This listener is the socket's first, and the others see the same error.
 */
function reword(error: NodeJS.ErrnoException): void {
  if (error.code?.startsWith('ERR_SSL_')) error.message = tlsCause(error)
}

function checkAlive(socket: Socket): void {
  if (socket.destroyed) throw socket.errored ?? new Error('the connection was closed')
}

async function upgrade(socket: Socket, endpoint: Endpoint): Promise<Link> {
  const { WebSocket } = await loadWs()
  checkAlive(socket)
  const websocket = new WebSocket(formatEndpoint(endpoint) + endpoint.query, 'mqtt', {
    ...WEBSOCKET_OPTIONS,
    maxPayload: LARGEST_PACKET,
    // Mosquitto sends a large packet in fragments of 4 KiB.
    maxFragments: 0,
    createConnection: () => socket,
  })
  return new Promise((resolve, reject) => {
    const fail = (error: Error) => reject(new Error(`WebSocket handshake failed: ${error.message}`))
    websocket
      .on('error', fail)
      .once('open', () => resolve(new WebSocketLink(websocket.off('error', fail), socket, FROM_BROKER)))
  })
}

const CAUSES: Record<string, string> = {
  ECONNREFUSED: 'connection refused',
  ENOTFOUND: 'the host name does not resolve',
  EAI_AGAIN: 'the host name does not resolve',
  EHOSTUNREACH: 'the host is unreachable',
  ENETUNREACH: 'the network is unreachable',
  EADDRNOTAVAIL: 'no local address or port is free',
  EMFILE: 'out of file descriptors',
  ENFILE: 'out of file descriptors',
}

// Where a name has several addresses, the error has a code but no message.
function causeOf({ code, message }: NodeJS.ErrnoException): string {
  return code && CAUSES[code] ? `${CAUSES[code]} (${code})` : message || String(code)
}
