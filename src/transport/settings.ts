import { formatKey, type KeyPath, type LoadedConfig } from '../config/loaded.ts'
import { ConfigError } from '../config/problem.ts'
import type { BrokerConfig, ListenerConfig } from '../config/schema/transport.ts'
import { reaches } from './self-dial.ts'

/** A listener's or a broker's URL, taken apart. */
export interface Endpoint {
  scheme: string
  /** An IPv6 address has no brackets here. */
  host: string
  port: number
  /** Of a WebSocket; empty where the URL names none. */
  path: string
  query: string
  secure: boolean
  websocket: boolean
}

const DEFAULT_PORTS: Record<string, number> = { mqtt: 1883, mqtts: 8883, ws: 80, wss: 443 }

export function parseEndpoint(text: string): Endpoint {
  const url = new URL(text)
  const scheme = url.protocol.slice(0, -1)
  return {
    scheme,
    host: url.hostname.replace(/^\[(.*)\]$/, '$1'),
    port: url.port === '' ? (DEFAULT_PORTS[scheme] ?? 0) : Number(url.port),
    path: url.pathname === '/' ? '' : url.pathname,
    query: url.search,
    secure: scheme === 'mqtts' || scheme === 'wss',
    websocket: scheme === 'ws' || scheme === 'wss',
  }
}

/** Without the query, which may hold a token. */
export function formatEndpoint({ scheme, host, port, path }: Endpoint): string {
  return `${scheme}://${host.includes(':') ? `[${host}]` : host}:${port}${path}`
}

/** `message` goes on from the key's name: `listeners[0].tls` + `needs …`. */
export function keyError(loaded: LoadedConfig, key: KeyPath, message: string): ConfigError {
  return new ConfigError({ place: loaded.locate(key), message: `${formatKey(key)} ${message}` })
}

type Demand = (holds: unknown, key: KeyPath, message: string) => void

function demandsOn(loaded: LoadedConfig, parent: KeyPath): Demand {
  return (holds, key, message) => {
    if (!holds) throw keyError(loaded, [...parent, ...key], message)
  }
}

function checkedEndpoint({ url, tls }: BrokerConfig | ListenerConfig, demand: Demand): Endpoint {
  const { username, password } = new URL(url)
  demand(!username && !password, ['url'], 'must hold no credentials; use broker.username and broker.password')
  const endpoint = parseEndpoint(url)
  const { scheme, secure, websocket, path, query } = endpoint
  demand(websocket || !(path || query), ['url'], 'has a path, which only ws:// and wss:// can have')
  demand(secure || !tls, ['tls'], `has no effect on ${scheme}://; change the URL to ${scheme}s://`)
  return endpoint
}

/** An origin as a browser sends it, or undefined where `text` is more or less than an origin. */
export function canonicalOrigin(text: string): string | undefined {
  if (!URL.canParse(text)) return undefined
  const { protocol, host, pathname, search } = new URL(text)
  return host && !host.includes('*') && pathname.length <= 1 && !search ? `${protocol}//${host}` : undefined
}

/** A listener's config, once its keys are known to fit together. */
export function listenerSettings(index: number, loaded: LoadedConfig): ListenerConfig & { endpoint: Endpoint } {
  const config = loaded.config.listeners[index]
  if (!config) throw new RangeError(`there is no listener ${index}`)
  const demand = demandsOn(loaded, ['listeners', index])
  const endpoint = checkedEndpoint(config, demand)
  const { tls, name } = config
  const first = loaded.config.listeners.findIndex((other) => other.name === name)
  demand(name === undefined || first === index, ['name'], `is the name of listeners[${first}] too; choose another`)
  demand(tls || !endpoint.secure, ['url'], `is ${endpoint.scheme}://, which needs tls: { cert, key }`)
  for (const key of ['origins', 'forwardedFor'] as const) {
    demand(endpoint.websocket || !config[key], [key], 'has no effect here: it is for ws:// and wss:// listeners')
  }
  for (const origin of config.origins ?? []) {
    const message = `holds ${JSON.stringify(origin)}, which is no origin such as https://app.example.com`
    demand(canonicalOrigin(origin), ['origins'], `${message}; to allow any, leave the key out`)
  }
  demand(tls?.ca || !tls?.clientCert, ['tls', 'clientCert'], 'needs ca, the CA that signs client certificates')
  for (const key of ['ca', 'crl'] as const) {
    demand(tls?.clientCert || !tls?.[key], ['tls', key], 'has no effect without clientCert: required, or optional')
  }
  return { ...config, endpoint }
}

/** A broker's config, once its keys are known to fit together. The embedded broker has no endpoint. */
export function brokerSettings(key: KeyPath, loaded: LoadedConfig): BrokerConfig & { endpoint?: Endpoint } {
  const config = key[0] === 'broker' ? loaded.config.broker : loaded.config.listeners[Number(key[1])]?.broker
  if (!config) throw new RangeError(`there is no broker at ${key.join('.')}`)
  const demand = demandsOn(loaded, key)
  if (config.url === 'embedded') {
    for (const name of ['tls', 'proxyProtocol'] as const) {
      demand(!config[name], [name], 'has no effect on the embedded broker')
    }
    demand(config.version !== '5', ['version'], 'cannot be 5: the embedded broker speaks 3.1.1; leave the key out')
    return config
  }
  const endpoint = checkedEndpoint(config, demand)
  demand(endpoint.port !== 0, ['url'], 'has port 0, which cannot be dialed')
  for (const own of loaded.config.listeners.map(({ url }) => parseEndpoint(url))) {
    demand(
      own.port !== endpoint.port || !reaches(endpoint.host, own.host),
      ['url'],
      `leads to mproxy’s own listener ${formatEndpoint(own)}, so it would dial itself; give the broker another port`,
    )
  }
  demand(config.tls?.key || !config.tls?.cert, ['tls', 'cert'], 'needs key beside it')
  demand(config.tls?.cert || !config.tls?.key, ['tls', 'key'], 'needs cert beside it')
  return { ...config, endpoint }
}
