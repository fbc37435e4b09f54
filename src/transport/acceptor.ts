import type { Socket } from 'node:net'
import type { Peer } from '../chain/client.ts'
import type { LoadedConfig } from '../config/loaded.ts'
import type { LimitsConfig } from '../config/schema/limits.ts'
import type { ListenerConfig } from '../config/schema/transport.ts'
import type { FoldedLog } from '../runtime/folded-log.ts'
import type { Link } from '../wire/link.ts'
import { forwardedAddress, type Trust, trusting, unmapped } from './addresses.ts'
import type { TransportContext } from './context.ts'
import { HandshakeError, ignore, Silence } from './handshake.ts'
import { readProxyHeader, skipHeaderOfHealthCheck } from './ingress.ts'
import type { Endpoint } from './settings.ts'
import { SocketLink } from './socket-link.ts'
import { TcpLink } from './tcp-link.ts'
import type { Revocable, TlsAcceptor } from './tls-server.ts'
import { HttpRefusal, WebSocketAcceptor } from './websocket-server.ts'

export interface ListenerContext extends TransportContext {
  accept(link: Link, peer: Peer): Revocable
}

interface Arrival {
  /** The outermost socket so far. */
  socket: Socket
  peer: { -readonly [key in keyof Peer]: Peer[key] }
  stage: 'PROXY header' | 'TLS handshake' | 'WebSocket handshake'
  /** How many bytes belong to earlier stages. */
  consumed: number
  timer: NodeJS.Timeout
}

/** Takes a listener's sockets through the PROXY header, TLS and the WebSocket upgrade, as far as it has them. */
export class Acceptor {
  readonly #context: ListenerContext
  readonly #log: FoldedLog
  readonly #name: string | undefined
  readonly #ingress: Trust | undefined
  readonly #forwarders: Trust | undefined
  readonly #tls: TlsAcceptor | undefined
  readonly #asksForCertificate: boolean
  readonly #websocket: WebSocketAcceptor | undefined
  readonly #arrivals = new Set<Arrival>()
  limits: LimitsConfig

  constructor(
    settings: ListenerConfig & { endpoint: Endpoint },
    tls: TlsAcceptor | undefined,
    loaded: LoadedConfig,
    context: ListenerContext,
    log: FoldedLog,
  ) {
    const { endpoint, proxyProtocol, forwardedFor, origins } = settings
    this.#context = context
    this.#log = log
    this.#name = settings.name
    this.#ingress = proxyProtocol && trusting(proxyProtocol.trust)
    this.#forwarders = forwardedFor && trusting(forwardedFor.trust)
    this.#tls = tls
    this.#asksForCertificate = settings.tls?.clientCert !== undefined
    this.#websocket = endpoint.websocket ? new WebSocketAcceptor(endpoint, origins) : undefined
    this.limits = loaded.config.limits
  }

  admit(socket: Socket, listener: string): void {
    const { remoteAddress, remotePort = 0 } = socket
    if (remoteAddress === undefined) {
      // It was reset while it waited to be accepted.
      socket.destroy()
      return
    }
    const peer = { address: unmapped(remoteAddress), port: remotePort, listener, listenerName: this.#name }
    if (this.#ingress || this.#tls || this.#websocket) this.#begin(socket, peer)
    else this.#context.accept(TcpLink.accepted(socket), peer)
  }

  /** Drops the handshakes that are under way. */
  close(): void {
    for (const arrival of this.#arrivals) this.#fail(arrival, new Silence())
  }

  #begin(socket: Socket, peer: Peer): void {
    const { connectTimeout } = this.limits
    const timer = setTimeout(() => {
      const spoke = arrival.socket.bytesRead > arrival.consumed
      const reason = `it took longer than limits.connectTimeout, ${connectTimeout} ms`
      this.#fail(arrival, spoke ? new HandshakeError(reason) : new Silence())
    }, connectTimeout)
    const arrival: Arrival = { socket: socket.on('error', ignore), peer, stage: 'PROXY header', consumed: 0, timer }
    this.#arrivals.add(arrival)
    this.#handshake(arrival).catch((error) => this.#fail(arrival, error))
  }

  async #handshake(arrival: Arrival): Promise<void> {
    const { peer } = arrival
    if (this.#ingress) {
      const { source, commonName, length } = await readProxyHeader(arrival.socket, this.#ingress(peer.address))
      arrival.consumed = length
      Object.assign(peer, source)
      if (commonName && !this.#asksForCertificate) peer.certificate = { subject: { CN: commonName } }
    }

    arrival.stage = 'TLS handshake'
    const secured = this.#tls && (await this.#tls.secure(arrival.socket))
    if (secured) {
      arrival.socket = secured.socket
      arrival.consumed = 0
      peer.certificate = secured.certificate ?? peer.certificate
    }

    arrival.stage = 'WebSocket handshake'
    if (this.#websocket && !this.#ingress && !secured) await skipHeaderOfHealthCheck(arrival.socket)
    const upgraded = this.#websocket && (await this.#websocket.upgrade(arrival.socket, this.limits))
    if (upgraded) {
      peer.headers = upgraded.headers
      peer.query = upgraded.query
      const hops = upgraded.headers['x-forwarded-for']
      const address = hops && this.#forwarders && forwardedAddress(peer.address, String(hops), this.#forwarders)
      if (address && address !== peer.address) Object.assign(peer, { address, port: 0 })
    }

    if (!this.#arrivals.has(arrival)) return
    if (arrival.socket.destroyed) throw new Silence()
    const start = () => this.#context.accept(upgraded?.link ?? new SocketLink(arrival.socket), peer)
    arrival.stage = 'TLS handshake'
    if (secured) this.#tls?.track(secured, start)
    else start()
    this.#leave(arrival)
  }

  #leave(arrival: Arrival): boolean {
    clearTimeout(arrival.timer)
    return this.#arrivals.delete(arrival)
  }

  #fail(arrival: Arrival, error: Error): void {
    if (!this.#leave(arrival)) return
    const { socket, stage, peer } = arrival
    const status = error instanceof HttpRefusal ? error.status : undefined
    if (status === undefined) socket.destroy()
    const { address, listener } = peer
    // A plain GET is what an HTTP load balancer's health check sends.
    if (error instanceof Silence || status === 426) {
      this.#context.log.debug({ listener, address }, 'connection ended before a handshake')
      return
    }
    this.#context.stats.handshakeFailures++
    const subject = error instanceof HandshakeError ? error.subject : undefined
    this.#log.line('warn', `${stage} failed`, { listener, address, subject, reason: error.message }, address)
  }
}
