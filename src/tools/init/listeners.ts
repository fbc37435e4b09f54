import { ConfigError } from '../../config/problem.ts'
import { hostsOf, type Interfaces, joinWildcardPairs, Unsupported } from './addresses.ts'
import { flagOf, problemAt, type Setting, wordsOf } from './conf-lines.ts'
import type { Draft } from './draft.ts'
import { type Listener, last, type Original } from './original.ts'
import { tlsOf } from './tls.ts'

/** Whom a listener admits, and to what. The settings' values are whole paths. */
export interface Access {
  anonymous: boolean
  passwordFile: Setting | undefined
  aclFile: Setting | undefined
  /** `use_identity_as_username` or `use_subject_as_username`, where it is in force. */
  identity: Setting | undefined
  usernameAsClientId: Setting | undefined
  requiresCertificate: boolean
}

/** A listener of Mosquitto's that mproxy takes over, with one listener of its own for each address. */
export interface Taken {
  source: Listener
  access: Access
  entries: { name: string; url: string; tls: object | undefined; origins: string[] | undefined }[]
}

const switchedOn = (settings: Setting[], name: string): Setting | undefined =>
  flagOf(last(settings, name)) ? last(settings, name) : undefined

export function accessOf({ settings }: Listener, { localOnly }: Original, draft: Draft): Access {
  const fileOf = (name: string) => {
    const setting = last(settings, name)
    return setting && { ...setting, value: draft.paths.locate(setting) }
  }
  const secure = last(settings, 'certfile') !== undefined
  const identity = secure
    ? (switchedOn(settings, 'use_identity_as_username') ?? switchedOn(settings, 'use_subject_as_username'))
    : undefined
  const passwordFile = identity ? undefined : fileOf('password_file')
  const stated = flagOf(
    settings.findLast(({ name }) => name === 'allow_anonymous' || name === 'listener_allow_anonymous'),
  )
  // The default differs between versions, and the config does not say which reads it. The stricter one is taken.
  if (stated === undefined && localOnly) {
    const message =
      'anonymous clients are refused, as in Mosquitto 1.6; Mosquitto 2 admits them while no listener is set, so add "allow_anonymous true" to keep that'
    draft.note(passwordFile, message)
  }
  return {
    anonymous: !identity && (stated ?? (localOnly && !passwordFile)),
    passwordFile,
    aclFile: fileOf('acl_file'),
    identity,
    usernameAsClientId: switchedOn(settings, 'use_username_as_clientid'),
    requiresCertificate: switchedOn(settings, 'require_certificate') !== undefined,
  }
}

function isWebSocket({ settings }: Listener): boolean {
  const protocol = last(settings, 'protocol')
  const [word] = protocol ? wordsOf(protocol) : ['mqtt']
  if (word === 'http_api') throw new Unsupported('mproxy does not serve protocol http_api')
  if (protocol && word !== 'mqtt' && word !== 'websockets')
    throw problemAt(protocol, 'protocol must be mqtt or websockets')
  return word === 'websockets'
}

export const leftOut = (listener: Listener, reason: string, draft: Draft): void =>
  draft.remark(
    `the listener on port ${listener.port} is LEFT OUT, so its clients cannot connect: ${reason}`,
    listener.opened,
  )

export function requireSome(taken: Taken[], draft: Draft): void {
  if (taken.length > 0) return
  throw new ConfigError(...draft.notes, { message: 'the config has no listener that mproxy can take over' })
}

export function takeListeners(original: Original, interfaces: Interfaces, draft: Draft): Taken[] {
  const countByPort = new Map<number, number>()
  const nameFor = (port: number): string => {
    const count = (countByPort.get(port) ?? 0) + 1
    countByPort.set(port, count)
    return count === 1 ? `port-${port}` : `port-${port}-${count}`
  }

  function take(source: Listener): Taken {
    const { settings, port, opened } = source
    const webSocket = isWebSocket(source)
    if (last(settings, 'enable_proxy_protocol')) {
      throw new Unsupported('for enable_proxy_protocol, mproxy must be told which peers to trust (proxyProtocol.trust)')
    }
    const access = accessOf(source, original, draft)
    if (access.identity && !access.requiresCertificate) {
      throw new Unsupported(`${access.identity.name} without require_certificate admits nobody`)
    }
    const hosts = hostsOf(source, interfaces).map((host) => ({ host, name: nameFor(port) }))
    const tls = tlsOf(source, hosts[0]?.name ?? '', draft)
    const scheme = `${webSocket ? 'ws' : 'mqtt'}${tls ? 's' : ''}`
    const listed = webSocket ? settings.filter(({ name }) => name === 'websockets_origin') : []
    const origins = listed.length > 0 ? listed.map(({ value }) => value) : undefined
    draft.note(
      listed[0],
      'websockets_origin becomes origins, which holds only for a client that sends an Origin header',
    )
    draft.note(last(settings, 'http_dir'), 'http_dir is not carried over: mproxy serves no files')
    draft.note(last(settings, 'bind_interface'), 'bind_interface becomes the addresses that the interface has now')
    if (opened && !original.localOnly && !['listener', 'port', 'bind_address'].includes(opened.name)) {
      draft.note(
        opened,
        `${opened.name} stands before any listener in its file, so Mosquitto also opens port 1883 for it`,
      )
    }
    const entries = hosts.map(({ host, name }) => ({ name, url: `${scheme}://${host}:${port}`, tls, origins }))
    return { source, access, entries }
  }

  if (original.localOnly) {
    draft.remark('the config has no listener, so mproxy serves this machine alone, as Mosquitto 2 does')
  }
  const taken = joinWildcardPairs(original.listeners.filter(({ port }) => port !== 0)).flatMap((listener) => {
    try {
      return [take(listener)]
    } catch (error) {
      if (!(error instanceof Unsupported)) throw error
      leftOut(listener, error.message, draft)
      return []
    }
  })
  requireSome(taken, draft)
  return taken
}
