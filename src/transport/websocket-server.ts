import type { IncomingMessage, Server } from 'node:http'
import type { Socket } from 'node:net'
import type { LimitsConfig } from '../config/schema/limits.ts'
import { onFirstUse } from '../runtime/first-use.ts'
import type { Link } from '../wire/link.ts'
import { HandshakeError, peek, protocolOf, UNEXPECTED_PROXY_HEADER } from './handshake.ts'
import { canonicalOrigin, type Endpoint } from './settings.ts'
import { DeviceWebSocketLink, WEBSOCKET_OPTIONS } from './websocket-link.ts'

const SUBPROTOCOLS = ['mqtt', 'mqttv3.1']

/** A message may exceed the packet limit by this much: it can hold many packets, or one that is to be told 0x95. */
const MESSAGE_SLACK = 1024 * 1024
/** Likewise before the device is accepted. */
const CONNECT_SLACK = 64 * 1024
/** `ws` keeps its limit in 32 signed bits. */
const LARGEST_MESSAGE = 2 ** 31 - 1

export interface Upgraded {
  link: Link
  headers: IncomingMessage['headers']
  query: Query
}

type Query = Readonly<Record<string, string>>

const NO_QUERY: Query = Object.freeze(Object.create(null))

function queryOf(url = ''): Query {
  const start = url.indexOf('?')
  if (start === -1) return NO_QUERY
  const query: Record<string, string> = Object.create(null)
  for (const [name, value] of new URLSearchParams(url.slice(start))) query[name] ??= value
  return Object.freeze(query)
}

/** An answer to a request that gets no WebSocket. The socket is ending, and must not be destroyed before it has. */
export class HttpRefusal extends HandshakeError {
  readonly status: number

  constructor(status: number, message: string) {
    super(message)
    this.status = status
  }
}

const libraries = onFirstUse(async () => {
  const [http, { WebSocketServer }] = await Promise.all([import('node:http'), import('ws')])
  return { http, WebSocketServer, parser: requestParser(http.createServer({ requireHostHeader: false })) }
})

interface Request {
  request: IncomingMessage
  /** What followed an upgrade request; absent after any other. */
  head?: Buffer
}

/** Uses an HTTP server that listens nowhere to read one request from a socket. */
function requestParser(server: Server): (socket: Socket) => Promise<Request> {
  const waiting = new WeakMap<object, (result: Request | HandshakeError) => void>()
  const onRequest = (request: IncomingMessage) => waiting.get(request.socket)?.({ request })
  server.on('request', onRequest).on('checkContinue', onRequest).on('checkExpectation', onRequest)
  server.on('upgrade', (request, socket, head) => waiting.get(socket)?.({ request, head }))
  server.on('clientError', (error: NodeJS.ErrnoException, socket) => {
    const tooLarge = error.code === 'HPE_HEADER_OVERFLOW'
    const refusal = tooLarge
      ? new HttpRefusal(431, 'the request’s headers are too large')
      : new HttpRefusal(400, 'the peer sent no valid HTTP request')
    waiting.get(socket)?.(refusal)
  })
  return (socket) =>
    new Promise((resolve, reject) => {
      const onClose = () => reject(new HandshakeError('the connection ended within the HTTP request'))
      if (socket.destroyed) return onClose()
      waiting.set(socket, (result) => {
        waiting.delete(socket.off('close', onClose))
        if (result instanceof Error) reject(result)
        else resolve(result)
      })
      server.emit('connection', socket.on('close', onClose))
    })
}

function checkProtocol(first: Buffer): void {
  const protocol = protocolOf(first)
  if (protocol === 'MQTT') throw new HandshakeError('the peer speaks bare MQTT, but this listener is for WebSocket')
  if (protocol === 'TLS') throw new HandshakeError('the peer speaks TLS, but this listener is ws://, not wss://')
  if (protocol === 'the PROXY protocol') throw new HandshakeError(UNEXPECTED_PROXY_HEADER)
}

export class WebSocketAcceptor {
  readonly #path: string
  readonly #origins: Set<string | undefined> | undefined

  constructor({ path }: Endpoint, origins: string[] | undefined) {
    this.#path = path
    this.#origins = origins && new Set(origins.map(canonicalOrigin))
  }

  async upgrade(socket: Socket, limits: LimitsConfig): Promise<Upgraded> {
    checkProtocol(await peek(socket))
    const { http, WebSocketServer, parser } = await libraries()
    try {
      const { request, head } = await parser(socket)
      if (!head) throw new HttpRefusal(426, `connect with an MQTT client, over WebSocket at ${this.#path || '/'}`)
      this.#check(request)
      // With no server of its own this is a few options, and so each connection gets the limits of its day.
      const server = new WebSocketServer({
        ...WEBSOCKET_OPTIONS,
        noServer: true,
        clientTracking: false,
        maxPayload: Math.min(Math.max(limits.maxPacketSize, limits.maxConnectSize) + MESSAGE_SLACK, LARGEST_MESSAGE),
        handleProtocols: (offered) => SUBPROTOCOLS.find((name) => offered.has(name)) ?? false,
      })
      return await new Promise((resolve, reject) => {
        server.on('wsClientError', (error) => reject(new HttpRefusal(400, error.message)))
        server.handleUpgrade(request, socket, head, (websocket) => {
          const link = new DeviceWebSocketLink(websocket, socket, limits.maxConnectSize + CONNECT_SLACK)
          resolve({ link, headers: request.headers, query: queryOf(request.url) })
        })
        // handleUpgrade is synchronous, and silent about a socket that has gone.
        if (socket.destroyed) reject(new HandshakeError('the connection ended within the WebSocket handshake'))
      })
    } catch (error) {
      if (error instanceof HttpRefusal) answer(socket, error, http.STATUS_CODES[error.status])
      throw error
    }
  }

  #check({ url = '', headers }: IncomingMessage): void {
    if (this.#path && url.split('?', 1)[0] !== this.#path) {
      throw new HttpRefusal(404, `wrong path: MQTT over WebSocket is served at ${this.#path}`)
    }
    // Only browsers name their origin, and only they need the check: any other client could name whichever it likes.
    const origin = headers.origin ?? headers['sec-websocket-origin']
    if (origin !== undefined && this.#origins?.has(String(origin).toLowerCase()) === false) {
      throw new HttpRefusal(403, `the origin ${JSON.stringify(String(origin).slice(0, 200))} is not in origins`)
    }
    const offered = headers['sec-websocket-protocol']?.split(',')
    if (offered && !offered.some((name) => SUBPROTOCOLS.includes(name.trim()))) {
      throw new HttpRefusal(400, `the WebSocket subprotocol must be ${SUBPROTOCOLS.join(' or ')}`)
    }
  }
}

function answer(socket: Socket, { status, message }: HttpRefusal, phrase: string | undefined): void {
  const body = `${message}\n`
  const head = [
    `HTTP/1.1 ${status} ${phrase}`,
    'Connection: close',
    ...(status === 426 ? ['Upgrade: websocket'] : []),
    'Content-Type: text/plain; charset=utf-8',
    'X-Content-Type-Options: nosniff',
    `Content-Length: ${Buffer.byteLength(body)}`,
  ]
  if (socket.writable) socket.write(`${head.join('\r\n')}\r\n\r\n${body}`)
  socket.destroySoon()
}
