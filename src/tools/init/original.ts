import { ConfigError } from '../../config/problem.ts'
import { nearest } from '../../runtime/text/nearest.ts'
import { flagOf, integerOf, problemAt, type Setting, wordsOf } from './conf-lines.ts'
import { ALL, BRIDGE, GENERAL, LISTENER, PLUGIN, SECURITY, STARTS_DEFAULT_LISTENER } from './setting-names.ts'

export interface Listener {
  /** The line that opened it. The listener of a config that names none has no line. */
  opened: Setting | undefined
  /** 0 for a unix socket. */
  port: number
  /** An address, a name, or the path of a unix socket. */
  host: string | undefined
  /** Its own settings, and the security settings that apply to it. */
  settings: Setting[]
}

/** A mosquitto.conf, as Mosquitto understands it. */
export interface Original {
  listeners: Listener[]
  /** It has no `listener`, `port` or `bind_address`, so Mosquitto 2 serves this machine alone. */
  localOnly: boolean
  general: Setting[]
  /** The lines of all bridges, in order. */
  bridges: Setting[]
}

export const last = (settings: Setting[], name: string): Setting | undefined =>
  settings.findLast((setting) => setting.name === name)

function pluginAdvice({ value }: Setting): string {
  if (/go-auth/i.test(value)) {
    return 'mproxy can ask the same database or service: remove the plugin from a copy of the config, run init on that, and follow docs/guides/mosquitto-go-auth.md'
  }
  if (/dynamic.security/i.test(value)) {
    return 'move the clients and roles of dynamic security to auth and acl (docs/reference/acl.md), or keep the plugin and let the broker decide: see docs/guides/existing-mosquitto.md'
  }
  if (/(acl|password).file/i.test(value)) return 'name its file with acl_file or password_file in a copy of the config'
  return 'keep the plugin and let the broker decide, or write a hook in its place: see docs/guides/existing-mosquitto.md'
}

function refusePlugins(settings: Setting[]): void {
  const problems = settings
    .filter(({ name }) => PLUGIN.has(name))
    .map((setting) => ({
      place: setting.place,
      message: `init cannot replace ${setting.name} ${wordsOf(setting)[0]}, which may decide who gets in; ${pluginAdvice(setting)}`,
    }))
  if (problems.length > 0) throw new ConfigError(...problems)
}

function unknown(setting: Setting): ConfigError {
  const { name, value } = setting
  if (name === 'include_dir') return problemAt(setting, 'include_dir works only in the main file')
  // A stray line may be a password, so only what looks like a setting is quoted.
  const shown = value !== '' && /^[a-z][a-z\d_.]{0,48}$/.test(name) ? ` "${name}"` : ''
  const similar = nearest(name, ALL)
  const advice = similar ? `did you mean "${similar}"?` : 'init cannot tell whether it keeps clients out'
  return problemAt(setting, `unknown setting${shown}; ${advice}`)
}

const DEFAULT_VALUE = /^(protocol mqtt|max_connections -\d+|max(imum)?_qos 2|(require|use)_\w+ (false|0))$/
const startsDefaultListener = (setting: Setting): boolean =>
  STARTS_DEFAULT_LISTENER.has(setting.name) && !DEFAULT_VALUE.test(`${setting.name} ${wordsOf(setting)[0]}`)

function openListener(setting: Setting): Listener {
  const port = integerOf(setting, 0, 65535)
  const [, word] = wordsOf(setting)
  const host = word?.startsWith('#') ? undefined : word
  if (port === 0 && !host) throw problemAt(setting, 'a listener with port 0 needs the path of a unix socket')
  return { opened: setting, port, host, settings: [] }
}

/** Mosquitto forgets the current listener and bridge at the start of each file, and has them back after an include. */
interface FileState {
  listener?: Listener
  inBridge?: boolean
  /** A `port` or `bind_address` since that listener. */
  interruptedBy?: Setting | undefined
}

export function interpret(settings: Setting[]): Original {
  refusePlugins(settings)
  const byDefault: Listener = { opened: undefined, port: 1883, host: undefined, settings: [] }
  const original: Original = { listeners: [], localOnly: true, general: [], bridges: [] }
  const common: Setting[] = []
  const states = new Map<string, FileState>()
  let perListener = false

  for (const setting of settings) {
    const { name, place } = setting
    const state = states.get(place.file) ?? {}
    states.set(place.file, state)
    const ofBridge = BRIDGE.has(name) || /^bridge_[a-z\d_.]+$/.test(name)
    if (!ofBridge && (!ALL.includes(name) || name === 'include_dir')) throw unknown(setting)
    if (setting.value === '') throw problemAt(setting, `${name} needs a value`)

    if (name === 'listener') {
      state.listener = openListener(setting)
      state.interruptedBy = undefined
      original.listeners.push(state.listener)
      original.localOnly = false
    } else if (name === 'port' || name === 'bind_address') {
      if (name === 'port') byDefault.port = integerOf(setting, 1, 65535)
      else byDefault.host = setting.value
      byDefault.opened = setting
      if (state.listener) state.interruptedBy = setting
      original.localOnly = false
    } else if (name === 'per_listener_settings') {
      if (flagOf(setting) && common.length > 0) throw problemAt(setting, `${name} must come before ${common[0]?.name}`)
      if (perListener && !flagOf(setting)) throw problemAt(setting, `${name} was set to true earlier; remove one`)
      perListener = flagOf(setting) === true
    } else if (name === 'connection' || ofBridge) {
      state.inBridge ||= name === 'connection'
      if (!state.inBridge) throw problemAt(setting, `${name} needs a connection line before it, in the same file`)
      original.bridges.push(setting)
    } else if (GENERAL.has(name)) {
      original.general.push(setting)
    } else if (SECURITY.has(name) && !perListener) {
      common.push(setting)
    } else if (SECURITY.has(name) || LISTENER.has(name)) {
      if (state.interruptedBy) {
        const other = state.interruptedBy.name
        const message = `Mosquitto 2.0 gives this ${name} to the last listener, and 2.1 to the one of ${other}; move ${other} above the first listener`
        throw problemAt(setting, message)
      }
      ;(state.listener ?? byDefault).settings.push(setting)
      if (!state.listener && startsDefaultListener(setting)) byDefault.opened ??= setting
    }
  }

  if (byDefault.opened || original.localOnly) original.listeners.unshift(byDefault)
  if (original.localOnly) byDefault.host = 'localhost'
  for (const listener of original.listeners) listener.settings.unshift(...common)
  return original
}
