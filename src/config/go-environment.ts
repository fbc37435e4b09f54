import { isIPv6 } from 'node:net'
import { isServiceLink, refuseUnsupported } from './go-unsupported.ts'
import type { KeyPath } from './loaded.ts'
import { ConfigError } from './problem.ts'
import { type ConfigInput, LOG_LEVELS } from './schema/index.ts'

type Listener = NonNullable<ConfigInput['listeners']>[number]

/** The Go mProxy's defaults. Its broker at 0.0.0.0 is this machine. */
const DEFAULTS = {
  mqtt: 'mqtt://0.0.0.0:1883',
  mqttTarget: 'mqtt://127.0.0.1:1884',
  http: 'ws://0.0.0.0:8080/mqtt',
  httpTarget: 'ws://localhost:8888/mqtt',
}

interface UrlParts {
  scheme?: string | undefined
  host?: string | undefined
  port?: string | undefined
  path?: string | undefined
}

const isSet = (parts: UrlParts): boolean => Object.values(parts).some((part) => part !== undefined)

function withParts(base: string, { scheme, host, port, path }: UrlParts): string {
  const url = new URL(base)
  if (scheme) url.protocol = scheme
  if (host) url.hostname = host
  if (port) url.port = port
  if (path) url.pathname = path
  return url.href
}

/** `honoured` gets the name of each variable that is read. */
function readVariables(env: NodeJS.ProcessEnv, honoured: Set<string>) {
  const read = (name: string, expected: string, fits: (value: string) => boolean): string | undefined => {
    const value = env[name]?.trim()
    honoured.add(name)
    if (!value || isServiceLink(name, value)) return undefined
    if (!fits(value)) throw new ConfigError({ message: `${name}: expected ${expected}` })
    return value
  }
  const address = (prefix: string): UrlParts => {
    const isHost = (value: string): boolean => /^[\w.-]+$/.test(value) || isIPv6(value.replace(/^\[(.*)\]$/, '$1'))
    const host = read(`${prefix}_HOST`, 'a host name or an IP address, without a scheme or a port', isHost)
    const port = read(`${prefix}_PORT`, 'a port number', (value) => /^\d+$/.test(value) && Number(value) < 2 ** 16)
    return { host: host && isIPv6(host) ? `[${host}]` : host, port }
  }
  const isLevel = (value: string): boolean => LOG_LEVELS.some((level) => level === value.toLowerCase())
  return {
    mqtt: address('MPROXY_MQTT'),
    mqttTarget: address('MPROXY_MQTT_TARGET'),
    http: address('MPROXY_HTTP'),
    httpTarget: {
      ...address('MPROXY_HTTP_TARGET'),
      scheme: read('MPROXY_HTTP_SCHEMA', 'ws or wss', (value) => /^wss?$/.test(value)),
      path: read('MPROXY_HTTP_TARGET_PATH', 'a path', () => true),
    },
    level: read('MPROXY_LOG_LEVEL', `one of ${LOG_LEVELS.join(', ')}`, isLevel)?.toLowerCase() as
      | (typeof LOG_LEVELS)[number]
      | undefined,
  }
}

/**
 * Applies the Go mProxy's variables to `values`, and returns the keys that they set. A variable beats the file, but
 * the file beats that program's defaults: one variable must not turn a TLS listener into an open one.
 */
export function applyGoEnvironment(values: ConfigInput, env: NodeJS.ProcessEnv, brokerByFlag: boolean): KeyPath[] {
  const honoured = new Set<string>()
  const { level, ...parts } = readVariables(env, honoured)
  refuseUnsupported(env, honoured, values)
  if (level) values.log = { ...values.log, level }
  const changed: KeyPath[] = level ? [['log', 'level']] : []
  if (!Object.values(parts).some(isSet)) return changed

  const brokerNamed = values.broker !== undefined
  if (!brokerNamed || isSet(parts.mqttTarget)) {
    const base = values.broker && values.broker.url !== 'embedded' ? values.broker.url : DEFAULTS.mqttTarget
    values.broker = { ...values.broker, url: withParts(base, parts.mqttTarget) }
    changed.push(['broker', 'url'])
  }

  const listenersNamed = values.listeners !== undefined
  values.listeners ??= []
  const { listeners } = values
  const override = (scheme: string, fallback: string, address: UrlParts): Listener => {
    const listener = listeners.find(({ url }) => url.startsWith(scheme)) ?? { url: fallback }
    if (!listeners.includes(listener)) listeners.push(listener)
    listener.url = withParts(listener.url, address)
    changed.push(['listeners', listeners.indexOf(listener), 'url'])
    return listener
  }
  if (!listenersNamed || isSet(parts.mqtt)) override('mqtt', DEFAULTS.mqtt, parts.mqtt)
  if (listenersNamed && !isSet(parts.http) && !isSet(parts.httpTarget)) return changed

  const listener = override('ws', DEFAULTS.http, parts.http)
  if (!brokerByFlag && (isSet(parts.httpTarget) || !(brokerNamed || listener.broker))) {
    // It is the same broker by another port, so its credentials and its reading of topics still hold.
    const { url: _url, tls: _tls, proxyProtocol: _proxyProtocol, ...common } = values.broker ?? {}
    const base = listener.broker?.url.startsWith('ws') ? listener.broker.url : DEFAULTS.httpTarget
    listener.broker = { ...(listener.broker ?? common), url: withParts(base, parts.httpTarget) }
    changed.push(['listeners', listeners.indexOf(listener), 'broker', 'url'])
  }
  return changed
}
