import { X509Certificate } from 'node:crypto'
import type { LoadedConfig } from '../../../config/loaded.ts'
import { ConfigError } from '../../../config/problem.ts'
import type { SqlConfig } from '../../../config/schema/auth-sql.ts'

export type Dialect = 'postgres' | 'mysql'

/** All that a connection is made from. A pool serves for as long as this stays the same. */
export interface Target {
  readonly dialect: Dialect
  readonly host: string
  readonly port: number
  /** The path of a Unix socket, which replaces the host and the port. */
  readonly socket: string | undefined
  readonly user: string
  readonly password: string
  readonly database: string
  readonly tls: { readonly ca: string | undefined } | undefined
  readonly timeout: number
}

const PORTS = { postgres: 5432, mysql: 3306 }
const SSL_MODES = ['disable', 'require', 'verify-full']
const MALFORMED = 'is not a valid URL; in a password, write / ? # and % as %2F %3F %23 and %25'

function readCa(file: string, { readText, locate }: LoadedConfig): string {
  const key = ['auth', 'sql', 'ca']
  const text = readText(file, key)
  try {
    new X509Certificate(text)
    return text
  } catch {
    throw new ConfigError({ place: locate(key), message: 'auth.sql.ca holds no PEM certificate' })
  }
}

function splitUrl(text: string) {
  try {
    const url = new URL(text)
    // What follows an unescaped / ? or # in a password would be taken for other parts, which errors may show.
    if (url.hash || `${url.pathname}${url.search}`.includes('@')) return undefined
    const [user = '', password = '', database = ''] = [url.username, url.password, url.pathname.slice(1)].map(
      decodeURIComponent,
    )
    return { url, user, password, database }
  } catch {
    return undefined
  }
}

/** No error quotes the URL, which may hold a password. */
export function parseTarget(config: SqlConfig, loaded: LoadedConfig): Target {
  const refuse = (problem: string) =>
    new ConfigError({ place: loaded.locate(['auth', 'sql', 'url']), message: `auth.sql.url ${problem}` })
  const parts = splitUrl(config.url)
  if (!parts) throw refuse(MALFORMED)
  const { url, ...login } = parts
  const { sslmode, socket, ...others } = Object.fromEntries(url.searchParams)
  if (Object.keys(others).length > 0) throw refuse('takes no parameters but sslmode and socket')
  if (sslmode !== undefined && !SSL_MODES.includes(sslmode)) throw refuse(`takes an sslmode of ${SSL_MODES.join(', ')}`)
  if (sslmode === 'disable' && config.ca) throw refuse('turns TLS off, and auth.sql.ca turns it on')
  if (!url.hostname || !login.user || !login.database) throw refuse('needs a user, a host and the database’s name')
  const dialect = url.protocol.startsWith('postgres') ? 'postgres' : 'mysql'
  const ca = config.ca === undefined ? undefined : readCa(config.ca, loaded)
  return {
    dialect,
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: Number(url.port || PORTS[dialect]),
    socket,
    ...login,
    tls: ca || (sslmode && sslmode !== 'disable') ? { ca } : undefined,
    timeout: config.timeout,
  }
}
