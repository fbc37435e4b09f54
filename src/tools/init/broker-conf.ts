import { existsSync } from 'node:fs'
import { basename, dirname, isAbsolute, join } from 'node:path'
import { ConfigError } from '../../config/problem.ts'
import { flagOf, type Setting } from './conf-lines.ts'
import type { Draft, NewFile } from './draft.ts'
import { accessOf, type Taken } from './listeners.ts'
import { type Listener, last, type Original } from './original.ts'
import { isSameAccess, type Policy } from './policy.ts'
import { BROKER_LISTENER, BROKER_PATH, SECRET } from './setting-names.ts'

export const BROKER_CONF = 'mosquitto.conf'

/** A listener of the broker, and those of mproxy that lead to it. */
export interface BrokerListener {
  port: number
  lines: string[]
  serves: Taken[]
}

function line(name: string, value: string | boolean): string {
  if (/[\r\n]/.test(String(value))) throw new ConfigError({ message: `the path for ${name} holds a line break` })
  return `${name} ${value}`
}

const ownLines = ({ settings }: Listener): string[] =>
  settings
    .filter(({ name }) => BROKER_LISTENER.has(name) && last(settings, name)?.value !== '-1')
    .map(({ name, value }) => line(name, value))

/** Listeners share one at the broker, unless they have settings that only the broker can apply. */
export async function brokerListeners(listeners: Taken[], nextPort: () => Promise<number>): Promise<BrokerListener[]> {
  const groups: BrokerListener[] = []
  for (const listener of listeners) {
    const lines = ownLines(listener.source)
    const shared = lines.length === 0 ? groups.find((group) => group.lines.length === 0) : undefined
    if (shared) shared.serves.push(listener)
    else groups.push({ port: await nextPort(), lines, serves: [listener] })
  }
  return groups
}

/** The same database, wherever the new broker is started. */
function persistenceLines(general: Setting[], draft: Draft): string[] {
  const enabled = general.findLast(({ name }) => name === 'persistence' || name === 'retained_persistence')
  if (!enabled || !flagOf(enabled)) return []
  const location = last(general, 'persistence_location')
  const file = last(general, 'persistence_file')?.value ?? 'mosquitto.db'
  if (location && isAbsolute(location.value)) {
    return [line('persistence_location', location.value), line('persistence_file', file)]
  }
  const value = location ? join(location.value, file) : file
  const database = draft.paths.locate({ ...(location ?? enabled), value })
  if (!existsSync(database)) {
    draft.note(
      location ?? enabled,
      `there is no ${database} yet; if Mosquitto keeps it elsewhere, correct ${BROKER_CONF}`,
    )
  }
  return [line('persistence_location', join(dirname(database), '/')), line('persistence_file', basename(database))]
}

function copied(setting: Setting, draft: Draft): string {
  const { name, value } = setting
  const logFile = name === 'log_dest' ? /^file[ \t]+(.+)$/s.exec(value)?.[1] : undefined
  if (logFile) return line(name, `file ${draft.paths.locate({ ...setting, value: logFile })}`)
  return line(name, BROKER_PATH.has(name) ? draft.paths.locate(setting) : value)
}

function unixSocketLines(original: Original, { atBroker }: Policy, draft: Draft): string[] {
  return original.listeners.flatMap((listener) => {
    const { port, host = '', opened, settings } = listener
    if (port !== 0 || !opened) return []
    const isPlain = !settings.some(({ name }) => ['certfile', 'psk_hint', 'protocol'].includes(name))
    if (!atBroker || !isPlain || !isSameAccess(atBroker, accessOf(listener, original, draft))) {
      draft.note(
        opened,
        'the unix socket is LEFT OUT: mproxy has none, and the broker cannot give it the checks that it had',
      )
      return []
    }
    draft.note(opened, 'the unix socket stays with the broker, so mproxy does not see its clients')
    return [line('listener', `0 ${draft.paths.locate({ ...opened, value: host })}`), ...ownLines(listener)]
  })
}

function securityLines(
  { atBroker, allowsEmptyId, listeners }: Policy,
  ownPasswordFile: string,
  draft: Draft,
): string[] {
  const prefixes = listeners.map(({ source }) => last(source.settings, 'auto_id_prefix'))
  const prefix = prefixes.find(Boolean)
  const isCommon = prefixes.every((each) => each?.value === prefix?.value)
  if (!isCommon) draft.note(prefix, 'auto_id_prefix differs between listeners, and is not carried over')
  const passwordFile = atBroker ? atBroker.passwordFile?.value : ownPasswordFile
  return [
    atBroker ? '# The same checks as before, also for whoever connects here directly.' : '# Only mproxy may log in.',
    line('allow_anonymous', atBroker?.anonymous ?? false),
    ...(passwordFile ? [line('password_file', passwordFile)] : []),
    ...(atBroker?.aclFile ? [line('acl_file', atBroker.aclFile.value)] : []),
    ...(allowsEmptyId ? [] : [line('allow_zero_length_clientid', false)]),
    ...(prefix && isCommon ? [line(prefix.name, prefix.value)] : []),
  ]
}

export function brokerConf(
  original: Original,
  policy: Policy,
  { listeners, ownPasswordFile }: { listeners: BrokerListener[]; ownPasswordFile: string },
  draft: Draft,
): NewFile {
  const moved = ['persistence_location', 'persistence_file', ...(policy.checksPrefix ? ['clientid_prefixes'] : [])]
  const sections = [
    ['# The broker behind mproxy, written by "mproxy init". Devices reach it only through mproxy.'],
    securityLines(policy, ownPasswordFile, draft),
    ...listeners.map(({ port, lines }) => [`listener ${port} 127.0.0.1`, ...lines]),
    unixSocketLines(original, policy, draft),
    [
      ...original.general.filter(({ name }) => !moved.includes(name)).map((setting) => copied(setting, draft)),
      ...persistenceLines(original.general, draft),
    ],
    original.bridges.map((setting) => copied(setting, draft)),
  ]
  for (const setting of original.bridges.filter(({ name }) => name === 'connection')) {
    draft.note(setting, 'this bridge stays with the broker, so mproxy does not see its traffic')
  }
  return {
    name: BROKER_CONF,
    text: `${sections.flatMap((lines) => (lines.length > 0 ? [lines.join('\n')] : [])).join('\n\n')}\n`,
    secret: original.bridges.some(({ name }) => SECRET.has(name)),
    forBroker: true,
  }
}
