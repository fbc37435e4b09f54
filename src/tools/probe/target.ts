import { pino } from 'pino'
import { causeOf, FileReader } from '../../config/files.ts'
import { ConfigError } from '../../config/problem.ts'
import { dial } from '../../transport/dial.ts'
import { joinEmbedded } from '../../transport/embedded.ts'
import { formatEndpoint, parseEndpoint } from '../../transport/settings.ts'
import { TransportStats } from '../../transport/stats.ts'
import type { Link } from '../../wire/link.ts'

/** Paths, as in `broker.tls`. */
export interface TlsFiles {
  ca?: string | undefined
  cert?: string | undefined
  key?: string | undefined
}

export interface Target {
  /** Without the query, which may hold a token. */
  url: string
  /** Throws a ConfigError. */
  dial(): Promise<Link>
  close(): Promise<void>
}

const badInput = (message: string): ConfigError => new ConfigError({ message })

async function tlsOptions(files: TlsFiles) {
  const { createSecureContext } = await import('node:tls')
  if (!files.cert !== !files.key) throw badInput('--cert and --key need each other')
  const [ca, cert, key] = (['ca', 'cert', 'key'] as const).map((flag) => {
    const path = files[flag]
    return path === undefined ? undefined : new FileReader().read(path, `--${flag}`)
  })
  try {
    return { secureContext: createSecureContext({ ca, cert, key }) }
  } catch (error) {
    throw badInput(`cannot use --ca, --cert and --key: ${causeOf(error)}`)
  }
}

/** Dials as a running proxy would. Throws a ConfigError, which never quotes the URL as it was given. */
export async function openTarget(text: string, files: TlsFiles, timeout: number): Promise<Target> {
  const secure = /^(mqtts|wss):/.test(text)
  if (!secure && (files.ca ?? files.cert ?? files.key)) {
    throw badInput('--ca, --cert and --key need an mqtts:// or wss:// URL')
  }
  if (text === 'embedded') {
    const embedded = joinEmbedded({ log: pino({ level: 'silent' }), stats: new TransportStats() })
    return { url: text, dial: embedded.dial, close: embedded.leave }
  }
  if (!/^(mqtt|ws)s?:\/\/[^/]/.test(text) || !URL.canParse(text)) {
    throw badInput('expected an mqtt://, mqtts://, ws:// or wss:// URL, or the word embedded')
  }
  const { username, password } = new URL(text)
  if (username || password) throw badInput('the URL must hold no credentials; use --username and MPROXY_PASSWORD')
  const endpoint = parseEndpoint(text)
  if (!endpoint.websocket && (endpoint.path || endpoint.query)) {
    throw badInput('the URL has a path, which only ws:// and wss:// can have')
  }
  const tls = secure ? await tlsOptions(files) : undefined
  return {
    url: formatEndpoint(endpoint),
    dial: () =>
      dial(endpoint, { timeout, tls }).link.catch((error: Error) => {
        throw badInput(`cannot connect to ${error.message}`)
      }),
    close: async () => {},
  }
}
