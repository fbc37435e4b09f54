// Where the commands find the admin server. Of the config they read the `admin` key alone, so that an operator's shell
// needs none of the secrets that the proxy was started with.
import { dirname, resolve } from 'node:path'
import { FileReader } from '../../config/files.ts'
import { formatKey } from '../../config/loaded.ts'
import { ConfigError, formatPlace } from '../../config/problem.ts'
import { DEFAULT_ADMIN_URL } from '../../config/schema/index.ts'
import { fillVariables } from '../../config/variables.ts'
import { parseYaml } from '../../config/yaml.ts'
import type { AdminPlace } from './client.ts'

export interface AdminClues {
  url: string | undefined
  token: string | undefined
  file: string | undefined
  /** The user named the file; it was not merely lying there. */
  fileIsNamed: boolean
  env: NodeJS.ProcessEnv
}

interface AdminSection {
  exists: boolean
  read(key: 'url' | 'token'): string | undefined
}

/** How this machine reaches a server that is bound to all its addresses. */
const REACHED_AS: Record<string, string> = { '0.0.0.0': '127.0.0.1', '[::]': '[::1]' }
const NO_SECTION: AdminSection = { exists: false, read: () => undefined }

function adminSection(given: string, env: NodeJS.ProcessEnv): AdminSection {
  const file = resolve(given)
  const reader = new FileReader()
  const yaml = parseYaml(reader.read(file, 'the config'), file)
  const { admin } = yaml.values as { admin?: Record<string, unknown> | null }
  return {
    exists: admin !== undefined,
    read(key) {
      const place = yaml.locate(['admin', key])
      const { values, problems } = fillVariables(
        { admin: { [key]: admin?.[key] } },
        { env, readFile: (path, at) => reader.read(resolve(dirname(file), path), formatKey(at), place) },
      )
      if (problems.length > 0) throw new ConfigError(...problems.map(({ message }) => ({ place, message })))
      const value = (values as { admin: Record<string, unknown> }).admin[key]
      if (value === undefined || typeof value === 'string') return value
      throw new ConfigError({ place, message: `admin.${key} is not a string` })
    },
  }
}

function parseUrl(text: string, source: string): URL {
  const whole = text.includes('://') ? text : `http://${text}`
  const url = URL.canParse(whole) ? new URL(whole) : undefined
  if (!url || !/^https?:$/.test(url.protocol)) {
    throw new ConfigError({ message: `${source} is not a URL such as ${DEFAULT_ADMIN_URL}` })
  }
  if (url.port === '0') {
    throw new ConfigError({ message: `${source} has port 0; give --admin the URL of the log’s "admin listening" line` })
  }
  url.hostname = REACHED_AS[url.hostname] ?? url.hostname
  return url
}

function checkedToken(token: string | undefined): string | undefined {
  if (token && /\p{Cc}/u.test(token.trim())) throw new ConfigError({ message: 'the token holds a control character' })
  return token?.trim()
}

/** A config that merely lies here is no obstacle, and its token goes to no other machine than the one that it names. */
function tokenAtHand(url: URL, file: string, env: NodeJS.ProcessEnv): string | undefined {
  try {
    const section = adminSection(file, env)
    const isLoopback = /^(localhost|\[::1\]|127(\.\d+){3})$/.test(url.hostname)
    return isLoopback || parseUrl(section.read('url') ?? '', '').origin === url.origin
      ? section.read('token')
      : undefined
  } catch (error) {
    if (error instanceof ConfigError) return undefined
    throw error
  }
}

/** Throws a ConfigError. */
export function locateAdmin({ url: flag, token: given, file, fileIsNamed, env }: AdminClues): AdminPlace {
  const known = given || env.MPROXY_ADMIN_TOKEN || undefined
  if (flag !== undefined) {
    const url = parseUrl(flag, '--admin')
    const fromFile = (config: string) =>
      fileIsNamed ? adminSection(config, env).read('token') : tokenAtHand(url, config, env)
    const token = known ?? (file === undefined ? undefined : fromFile(file))
    return { url, token: checkedToken(token), advice: 'is mproxy running, with this admin.url?' }
  }
  const section = file === undefined ? NO_SECTION : adminSection(file, env)
  const advice =
    file === undefined || section.exists
      ? 'is mproxy running? Name its admin server with --admin URL, or its config with -c FILE'
      : `${formatPlace({ file: resolve(file) })} opens none; add "admin: {}" to it and restart mproxy, or use --admin URL`
  const url = parseUrl(section.read('url') ?? DEFAULT_ADMIN_URL, 'admin.url')
  return { url, token: checkedToken(known ?? section.read('token')), advice }
}
