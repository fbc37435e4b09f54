import { dirname, resolve } from 'node:path'
import { FileReader } from './files.ts'
import { applyFlags, type Flags } from './flags.ts'
import { applyGoEnvironment } from './go-environment.ts'
import { resolveHookModule } from './hook-path.ts'
import { problemsOf, wording } from './issues.ts'
import { formatKey, isWithin, type KeyPath, type KeyProblem, type LoadedConfig } from './loaded.ts'
import { locateIn, type Outline } from './outline.ts'
import { ConfigError } from './problem.ts'
import { type Config, type ConfigInput, configSchema } from './schema/index.ts'
import { isFilePath, mapStrings } from './schema-walk.ts'
import { fillVariables } from './variables.ts'
import { parseYaml } from './yaml.ts'

export interface ConfigSource {
  file?: string | undefined
  /** What a program gave in place of a file. Its paths are relative to the working directory. */
  values?: object | undefined
  flags?: Flags | undefined
  /** The default is the process's own. */
  env?: NodeJS.ProcessEnv | undefined
  /** Refuses a file that leaves a listener to the embedded broker without saying so. `mproxy run` sets it. */
  requireBroker?: boolean | undefined
}

const MAX_CONFIG_SIZE = 8 * 2 ** 20
const MAX_PROBLEMS = 20

const isHookModule = (key: KeyPath): boolean =>
  key[0] === 'hooks' && (key.length === 2 || (key.length === 3 && key[2] === 'module'))

const namesEveryBroker = ({ broker, listeners }: ConfigInput): boolean =>
  broker !== undefined || listeners?.every((listener) => listener.broker) === true

/** A valid config as plain data, which a worker thread can hand over. */
export interface Parsed {
  config: Config
  outline: Outline | undefined
  /** The keys that a flag or the environment has set. */
  overridden: KeyPath[]
  /** What each `${file:…}` gave. */
  included: { path: string; key: KeyPath; text: string }[]
}

const folderOf = ({ file }: ConfigSource): string => (file === undefined ? process.cwd() : dirname(resolve(file)))

export const readConfigFile = ({ file }: ConfigSource, reader: FileReader): string | undefined =>
  file === undefined ? undefined : reader.read(resolve(file), 'the config', undefined, MAX_CONFIG_SIZE)

function accessors(
  source: ConfigSource,
  reader: FileReader,
  { outline, overridden }: Pick<Parsed, 'outline' | 'overridden'>,
) {
  const folder = folderOf(source)
  const locate: LoadedConfig['locate'] = (key) =>
    !outline || overridden.some((parent) => isWithin(key, parent)) ? undefined : locateIn(outline, key)
  const readText: LoadedConfig['readText'] = (path, key) =>
    reader.read(resolve(folder, path), formatKey(key), locate(key))
  return { locate, readText }
}

// Parsing thousands of rules takes long, and most reloads are for another file, such as a password or a certificate.
const lastParsed = new WeakMap<ConfigSource, { text: string; settings: string; parsed: Parsed }>()

const settingsOf = (source: ConfigSource): string =>
  JSON.stringify([folderOf(source), source.file, source.flags, source.env ?? process.env])

/** The last config of this source, if nothing that it was made from has changed. */
export function unchanged(source: ConfigSource, reader: FileReader): Parsed | undefined {
  const last = lastParsed.get(source)
  if (!last || last.text !== readConfigFile(source, reader) || last.settings !== settingsOf(source)) return undefined
  const { readText } = accessors(source, reader, last.parsed)
  return last.parsed.included.every(({ path, key, text }) => readText(path, key) === text) ? last.parsed : undefined
}

/** Puts a parsed config to use, and keeps it for `unchanged`. */
export function remember(source: ConfigSource, reader: FileReader, parsed: Parsed): LoadedConfig {
  const text = readConfigFile(source, reader)
  if (text !== undefined) lastParsed.set(source, { text, settings: settingsOf(source), parsed })
  return { config: parsed.config, ...accessors(source, reader, parsed), files: reader.files }
}

/** Reads and validates the config: flags over the environment over the file. Throws a ConfigError. */
export function loadConfig(source: ConfigSource, reader = new FileReader()): LoadedConfig {
  return remember(source, reader, parseConfig(source, reader))
}

export function parseConfig(source: ConfigSource, reader: FileReader): Parsed {
  const { flags = {}, env = process.env } = source
  const file = source.file === undefined ? undefined : resolve(source.file)
  const folder = folderOf(source)
  const yaml = file ? parseYaml(readConfigFile(source, reader) ?? '', file) : undefined
  const outline = yaml?.outline

  const overridden: KeyPath[] = []
  const included: Parsed['included'] = []
  const { locate, readText } = accessors(source, reader, { outline, overridden })
  const readFile: LoadedConfig['readText'] = (path, key) => {
    const text = readText(path, key)
    included.push({ path, key, text })
    return text
  }
  const refuse = (problems: KeyProblem[]): ConfigError => {
    const placed = problems.slice(0, 1000).map(({ key, message }) => ({ place: locate(key), message }))
    placed.sort(
      (a, b) => (a.place?.line ?? 0) - (b.place?.line ?? 0) || (a.place?.column ?? 0) - (b.place?.column ?? 0),
    )
    const more = problems.length > MAX_PROBLEMS ? [{ message: `and ${problems.length - MAX_PROBLEMS} more` }] : []
    return new ConfigError(...placed.slice(0, MAX_PROBLEMS), ...more)
  }
  const validate = (values: unknown): Config => {
    const result = configSchema.safeParse(values, { error: wording })
    if (!result.success) throw refuse(problemsOf(result.error.issues, values))
    return result.data
  }

  const filled = fillVariables(yaml?.values ?? source.values ?? {}, { env, readFile })
  if (filled.problems.length > 0) throw refuse(filled.problems)
  const values = mapStrings(filled.values, (text, key) => {
    if (text === '') return text
    if (isHookModule(key)) return resolveHookModule(text, folder)
    return isFilePath(key) ? resolve(folder, text) : text
  }) as ConfigInput
  // The file is judged alone first, so that a flag hides none of its mistakes.
  const ofFile = validate(values)

  // A program's proxy is not moved by variables that were meant for the command.
  if (!source.values) overridden.push(...applyGoEnvironment(values, env, flags.broker !== undefined))
  overridden.push(...applyFlags(values, flags))
  const opensAdmin = !file && !source.values && !values.listeners
  if (opensAdmin) values.admin = {}
  if (file && source.requireBroker && !namesEveryBroker(values)) {
    const remedy =
      'add "broker: { url: mqtt://HOST:PORT }", or "broker: { url: embedded }" for a trial, or pass --broker'
    throw refuse([{ key: [], message: `no broker is named; ${remedy}` }])
  }
  return {
    config: overridden.length > 0 || opensAdmin ? validate(values) : ofFile,
    outline,
    overridden,
    included,
  }
}
