import { constants } from 'node:crypto'
import type { Socket } from 'node:net'
import { createServer, type DetailedPeerCertificate, type Server, type TLSSocket } from 'node:tls'
import type { Certificate } from '../chain/client.ts'
import { formatKey, type KeyPath, type LoadedConfig } from '../config/loaded.ts'
import type { ListenerConfig } from '../config/schema/transport.ts'
import type { TransportContext } from './context.ts'
import { HandshakeError, ignore, peek, protocolOf, UNEXPECTED_PROXY_HEADER } from './handshake.ts'
import { certificateId } from './revocation.ts'
import { tlsCause } from './tls-causes.ts'
import { readTlsFiles, reportExpiry, type TlsFiles } from './tls-files.ts'

type TlsConfig = NonNullable<ListenerConfig['tls']>

export interface Secured {
  socket: TLSSocket
  /** Only one that was verified. */
  certificate?: Certificate
  /** The ids of that certificate and of its CAs. */
  chain: string[]
  /** When the first of them expires, in milliseconds as `Date.now()` is. */
  expiresAt?: number
}

export interface Revocable {
  revoke(reason: string, cause?: 'expired'): void
}

const REVOKED = 'the client certificate is revoked'

const EXPIRED = 'the client certificate has expired'
/** A timer cannot run for longer than 24 days, and does not follow a clock that is set. */
const LONGEST_TIMER = 3_600_000

/** Calls `expire` at this time of the wall clock, unless the socket has closed by then. */
function expireAt(time: number, socket: TLSSocket, expire: () => void): void {
  let timer: NodeJS.Timeout
  const wait = () => {
    timer = setTimeout(
      () => (Date.now() < time ? wait() : expire()),
      Math.min(Math.max(time - Date.now(), 0), LONGEST_TIMER),
    ).unref()
  }
  wait()
  socket.once('close', () => clearTimeout(timer))
}

const presentedBy = new WeakMap<TLSSocket, DetailedPeerCertificate | undefined>()

/**
 * By `secureConnection`, Node 24 has used up the intermediates that the peer sent, so they are read just before.
 * `keylog` is the one event that shows the socket of every handshake so early.
 */
function keepChain(socket: TLSSocket): void {
  if (presentedBy.has(socket)) return
  presentedBy.set(socket, undefined)
  socket.prependOnceListener('secure', () => presentedBy.set(socket, socket.getPeerCertificate(true)))
}

/** The TLS side of a listener. */
export class TlsAcceptor {
  readonly #key: KeyPath
  readonly #config: TlsConfig
  readonly #context: TransportContext
  readonly #waiting = new WeakMap<Socket, (result: TLSSocket | Error) => void>()
  readonly #certified = new Map<Revocable, string[]>()
  #files: TlsFiles
  #server: Server

  constructor(config: TlsConfig, key: KeyPath, loaded: LoadedConfig, context: TransportContext) {
    this.#key = key
    this.#config = config
    this.#context = context
    this.#files = readTlsFiles(config, key, loaded)
    this.#server = this.#serverFor(this.#files)
    reportExpiry(context, this.#files)
    const { minVersion, ciphers } = config
    if ((minVersion === 'TLSv1' || minVersion === 'TLSv1.1') && !ciphers?.includes('@SECLEVEL=0')) {
      const reason = 'OpenSSL allows nothing before TLS 1.2 unless tls.ciphers ends in :@SECLEVEL=0'
      context.log.warn({ key: formatKey([...key, 'minVersion']), reason }, 'a setting has no effect')
    }
  }

  prepare(next: LoadedConfig): () => void {
    const files = readTlsFiles(this.#config, this.#key, next)
    // A new server has new ticket keys, which would cost every client its session for nothing.
    const unchanged = JSON.stringify(files.pem) === JSON.stringify(this.#files.pem)
    const server = unchanged ? this.#server : this.#serverFor(files)
    return () => {
      reportExpiry(this.#context, files)
      this.#files = files
      this.#server = server
      for (const [session, chain] of this.#certified) {
        if (!this.#isRevoked(chain)) continue
        this.#certified.delete(session)
        session.revoke(REVOKED)
      }
    }
  }

  async secure(raw: Socket): Promise<Secured> {
    const protocol = protocolOf(await peek(raw))
    if (protocol === 'the PROXY protocol') throw new HandshakeError(UNEXPECTED_PROXY_HEADER)
    if (protocol && protocol !== 'TLS') throw new HandshakeError(`the peer speaks plain ${protocol}, without TLS`)
    const socket = await new Promise<TLSSocket>((resolve, reject) => {
      this.#waiting.set(raw, (result) => {
        this.#waiting.delete(raw)
        if (result instanceof Error) return reject(new HandshakeError(tlsCause(result)))
        result.allowHalfOpen = true
        resolve(result.on('error', ignore))
      })
      // Until the handshake is done, a peer that ends its side has failed it.
      raw.allowHalfOpen = false
      this.#server.emit('connection', raw)
    })
    return this.#config.clientCert ? this.#verified(socket) : { socket, chain: [] }
  }

  /** Starts the session of a secured peer, and ends it when its certificate expires or a later CRL revokes it. */
  track({ socket, chain, certificate, expiresAt }: Secured, start: () => Revocable): void {
    // A reload may have come since the handshake began.
    if (this.#isRevoked(chain)) throw new HandshakeError(REVOKED, certificate && subjectText(certificate.subject))
    const session = start()
    if (chain.length === 0) return
    this.#certified.set(session, chain)
    socket.once('close', () => this.#certified.delete(session))
    if (expiresAt !== undefined) expireAt(expiresAt, socket, () => session.revoke(EXPIRED, 'expired'))
  }

  #isRevoked(chain: string[]): boolean {
    return chain.some((id) => this.#files.revoked.has(id))
  }

  #verified(socket: TLSSocket): Secured {
    const presented: DetailedPeerCertificate | null = presentedBy.get(socket) ?? socket.getPeerCertificate(true)
    presentedBy.delete(socket)
    if (!presented?.raw) {
      if (this.#config.clientCert === 'required') throw new HandshakeError('the peer sent no client certificate')
      return { socket, chain: [] }
    }
    const subject = { ...presented.subject } as Certificate['subject']
    if (!socket.authorized) {
      const cause = tlsCause({ code: String(socket.authorizationError), reason: 'the peer’s certificate is invalid' })
      throw new HandshakeError(cause, subjectText(subject))
    }
    // A root is its own issuer.
    const chain = new Set<DetailedPeerCertificate>()
    for (let next = presented; next && !chain.has(next); next = next.issuerCertificate) chain.add(next)
    const certificate: Certificate = {
      subject,
      issuer: { ...presented.issuer } as Certificate['subject'],
      subjectAltName: presented.subjectaltname,
      serialNumber: presented.serialNumber,
      fingerprint256: presented.fingerprint256,
      validTo: new Date(presented.valid_to),
    }
    // A CA that has expired already is not one by which the peer was just verified, but a stale copy that it sent along.
    const ends = [...chain]
      .map(({ valid_to }) => Date.parse(valid_to))
      .filter((end, index) => index === 0 || end > Date.now())
    return { socket, certificate, chain: [...chain].map(({ raw }) => certificateId(raw)), expiresAt: Math.min(...ends) }
  }

  /** A server that listens nowhere, and is handed sockets. */
  #serverFor({ pem }: TlsFiles): Server {
    const requestCert = this.#config.clientCert !== undefined
    const server = createServer({
      ...pem,
      ciphers: this.#config.ciphers,
      minVersion: this.#config.minVersion,
      requestCert,
      // We refuse by ourselves, while the certificate can still be named in the log.
      rejectUnauthorized: false,
      // A resumed session skips verification, and so would outlive its certificate's expiry or revocation.
      secureOptions: constants.SSL_OP_NO_RENEGOTIATION | (requestCert ? constants.SSL_OP_NO_TICKET : 0),
    })
    const settle = (socket: TLSSocket, result: TLSSocket | Error) =>
      this.#waiting.get((socket as TLSSocket & { _parent: Socket })._parent)?.(result)
    if (requestCert) server.on('keylog', (_line, socket) => keepChain(socket))
    server.on('secureConnection', (socket) => settle(socket, socket))
    server.on('tlsClientError', (error, socket) => settle(socket, error))
    return server
  }
}

function subjectText(subject: Certificate['subject']): string {
  const fields = Object.entries(subject).map(([name, value]) => `${name}=${value}`)
  return fields.join(', ').slice(0, 256)
}
