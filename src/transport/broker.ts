import { isIP, type Socket } from 'node:net'
import type { ConnectionOptions } from 'node:tls'
import type { Peer } from '../chain/client.ts'
import { formatKey, type KeyPath, type LoadedConfig } from '../config/loaded.ts'
import type { BrokerConfig } from '../config/schema/transport.ts'
import { onFirstUse } from '../runtime/first-use.ts'
import { FoldedLog } from '../runtime/folded-log.ts'
import type { Link } from '../wire/link.ts'
import { unmapped } from './addresses.ts'
import type { TransportContext } from './context.ts'
import { checkDescriptors } from './descriptors.ts'
import { type Attempt, dial } from './dial.ts'
import type { downgrading } from './downgrade/index.ts'
import { joinEmbedded } from './embedded.ts'
import { ignore } from './handshake.ts'
import { HealthCheck } from './health-check.ts'
import { formatProxyHeader } from './proxy-header.ts'
import { brokerSettings, type Endpoint, formatEndpoint, parseEndpoint } from './settings.ts'

export interface Broker {
  /** A connection for one device. Rejects, saying why, within `limits.connectTimeout`. */
  dial(peer?: Peer): Promise<Link>
  /** Whether the broker answers. Never rejects. */
  probe(): Promise<boolean>
  /** Reads the certificates again, and returns what puts them and the new limits to use. Throws a ConfigError. */
  prepare(next: LoadedConfig): () => void
  /** Gives up the dials that are under way. Links to a broker outside the process stay with their sessions. */
  close(): Promise<void>
}

/** `key` is `['broker']` or `['listeners', index, 'broker']`. Nothing is dialed yet. */
export async function openBroker(key: KeyPath, loaded: LoadedConfig, context: TransportContext): Promise<Broker> {
  const { endpoint, ...config } = brokerSettings(key, loaded)
  const broker = endpoint ? await openRemote(endpoint, config, key, loaded, context) : openEmbedded(context)
  // This wrapper of the link lies next to the broker, so that all others see the client's own version.
  return !endpoint || config.version === '3.1.1' ? { ...broker, dial: withDowngrade(broker.dial, config) } : broker
}

const loadDowngrade = onFirstUse(() => import('./downgrade/index.ts'))

/** Serves MQTT 5 clients on a broker that speaks 3.1.1. */
function withDowngrade(dial: Broker['dial'], { kind }: BrokerConfig): Broker['dial'] {
  let wrap: ReturnType<typeof downgrading> | undefined
  return async (peer) => {
    const library = await loadDowngrade()
    wrap ??= library.downgrading(library.maximumQoSOf(kind, dial), library.keptQoSOf(kind))
    return wrap(await dial(peer), () => dial(peer))
  }
}

function openEmbedded(context: TransportContext): Broker {
  const embedded = joinEmbedded(context)
  return { dial: embedded.dial, probe: async () => true, prepare: () => ignore, close: embedded.leave }
}

async function openRemote(
  endpoint: Endpoint,
  config: BrokerConfig,
  key: KeyPath,
  loaded: LoadedConfig,
  context: TransportContext,
): Promise<Broker> {
  const { stats } = context
  const tlsFiles = endpoint.secure ? await import('./tls-files.ts') : undefined
  let tls: ConnectionOptions | undefined
  let connectTimeout = 0

  function prepare(next: LoadedConfig): () => void {
    const read = tlsFiles?.readTlsFiles(config.tls ?? {}, [...key, 'tls'], next)
    return () => {
      connectTimeout = next.config.limits.connectTimeout
      if (!read) return
      tlsFiles?.reportExpiry(context, read)
      const { servername, verify = true } = config.tls ?? {}
      tls = { secureContext: read.context, servername, rejectUnauthorized: verify }
    }
  }
  prepare(loaded)()

  const log = new FoldedLog(context.log)
  const attempts = new Set<Attempt>()
  let closed = false

  async function connect(peer: Peer | undefined, timeout: number): Promise<Link> {
    if (closed) throw new Error('mproxy is shutting down')
    const preamble = config.proxyProtocol ? (socket: Socket) => headerFor(peer, socket) : undefined
    const attempt = dial(endpoint, { timeout, tls, preamble })
    attempts.add(attempt)
    try {
      return await attempt.link
    } catch (error) {
      checkDescriptors(log, stats, error as Error)
      probe.doubt()
      throw error
    } finally {
      attempts.delete(attempt)
    }
  }

  function loginRefused(answer: string): void {
    const keys = `${formatKey([...key, 'username'])} and ${formatKey([...key, 'password'])}`
    log.line('error', 'the broker refuses mproxy’s login', {
      broker: formatEndpoint(endpoint),
      reason: `it answered the probe with "${answer}"; check ${keys}, and restart after changing them`,
    })
  }
  const probe = new HealthCheck((timeout) => connect(undefined, timeout), config, loginRefused)

  return {
    dial: (peer) => connect(peer, connectTimeout),
    probe: () => probe.ask(),
    prepare,
    async close() {
      closed = true
      for (const attempt of attempts) attempt.abort('mproxy is shutting down')
      probe.hangUp()
      log.close()
    },
  }
}

/** mproxy's own connections name the socket's addresses, since some brokers close one whose header says LOCAL. */
function headerFor(peer: Peer | undefined, socket: Socket): Buffer {
  if (!peer || !isIP(peer.address)) {
    return formatProxyHeader({
      source: { address: unmapped(socket.localAddress ?? ''), port: socket.localPort ?? 0 },
      destination: { address: unmapped(socket.remoteAddress ?? ''), port: socket.remotePort ?? 0 },
    })
  }
  const { host, port } = URL.canParse(peer.listener) ? parseEndpoint(peer.listener) : { host: '', port: 0 }
  return formatProxyHeader({ source: peer, destination: { address: host, port } })
}
