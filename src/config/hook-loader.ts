import { basename, dirname, extname, isAbsolute } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { Awaitable, Hook } from '../chain/hook.ts'
import { ON_FAULT, type OnFault } from '../chain/steps.ts'
import { nearest } from '../runtime/text/nearest.ts'
import type { HookImporter } from './hook-importer.ts'
import { resolveHookModule } from './hook-path.ts'
import { hookProblem, PHASES } from './hook-shape.ts'
import type { LoadedConfig } from './loaded.ts'
import { ConfigError, formatPlace, type Place } from './problem.ts'
import { duration } from './schema/values.ts'

// biome-ignore-start lint/suspicious/noExplicitAny: each hook has options and a state of its own
type HookModule<Context = never> =
  | string
  | Hook<any>
  | ((options: any, context: Context) => Awaitable<Hook<any>>)
  | (new (
      options: any,
      context: Context,
    ) => Hook<any>)
// biome-ignore-end lint/suspicious/noExplicitAny: see above

/** A path or a package, a hook, a function that makes one; or one of those with its settings. */
export type HookEntry<Context = never> =
  HookModule<Context> | { module: HookModule<Context>; options?: object; timeout?: string; onFault?: OnFault }

export interface LoadedHook {
  name: string
  hook: Hook
  /** In milliseconds. */
  timeout: number
  onFault: OnFault | undefined
  /** The user's files that it is made of. */
  sources: string[]
}

interface Request {
  module: HookModule
  options?: object | undefined
  timeout?: number | undefined
  onFault?: OnFault | undefined
  /** Where the config names it. */
  place?: Place | undefined
  /** Where the module is, once it is found. */
  file?: string | undefined
}

const DEFAULT_TIMEOUT_MS = 5000
const START_TIMEOUT_MS = 30_000
const CLOSE_TIMEOUT_MS = 2000
const ENTRY_KEYS = ['module', 'options', 'timeout', 'onFault']

function ownRequest(entry: HookEntry, index: number): Request {
  const full = typeof entry === 'object' && entry !== null && 'module' in entry ? entry : { module: entry }
  const unknown = Object.keys(full).find((key) => !ENTRY_KEYS.includes(key))
  if (unknown) {
    const meant = nearest(unknown, ENTRY_KEYS)
    throw new ConfigError({
      message: `unknown key "${unknown}" in hooks[${index}]${meant ? `; did you mean "${meant}"?` : ''}`,
    })
  }
  const timeout = duration.optional().safeParse(full.timeout)
  if (!timeout.success)
    throw new ConfigError({ message: `hooks[${index}].timeout: ${timeout.error.issues[0]?.message}` })
  const { onFault } = full
  if (onFault !== undefined && !ON_FAULT.includes(onFault))
    throw new ConfigError({ message: `hooks[${index}].onFault: expected ${ON_FAULT.join(' or ')}` })
  const module = typeof full.module === 'string' ? resolveHookModule(full.module, process.cwd()) : full.module
  return { module, options: full.options, timeout: timeout.data, onFault }
}

/** The timer is what keeps the process alive while a promise that nothing will settle is awaited. */
async function within<T>(milliseconds: number, work: () => T): Promise<Awaited<T>> {
  let timer: NodeJS.Timeout | undefined
  const late = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(`it was not ready after ${milliseconds / 1000}s`), milliseconds)
  })
  try {
    return await Promise.race([work(), late])
  } finally {
    clearTimeout(timer)
  }
}

const OWN_SOURCE = fileURLToPath(new URL('..', import.meta.url))

/** The innermost line of the user's own code in an error's stack. Transpiling keeps lines, but not columns. */
function placeOfThrow(error: unknown, hookFile: string | undefined): Place | undefined {
  const frames = String((error as Error | undefined)?.stack).matchAll(/^ +at (?:.*?\(|async )?(.+?):(\d+):\d+\)?$/gm)
  for (const [, location = '', line] of frames) {
    const file = location.startsWith('file:') ? fileURLToPath(location) : location
    const isLibrary = file.includes('node_modules') || file.startsWith(OWN_SOURCE)
    if (file === hookFile || (isAbsolute(file) && !isLibrary)) return { file, line: Number(line) }
  }
  return undefined
}

type Exports = Record<string, unknown> | undefined

/** A module's default export; without one, its named exports are the hook. */
function exportedHook(exports: unknown): unknown {
  const main = (exports as Exports)?.default as Exports
  // CommonJS that was compiled from an ES module has its default export one level further in.
  return (main?.__esModule ? main.default : undefined) ?? main ?? exports
}

function nameOf({ module }: Request, index: number): string {
  if (typeof module !== 'string') {
    // A function in `{ module: () => … }` takes the key's name.
    return typeof module?.name === 'string' && !['', 'module'].includes(module.name) ? module.name : `hook${index + 1}`
  }
  if (!isAbsolute(module)) return module
  const stem = basename(module, extname(module))
  return stem === 'index' ? basename(dirname(module)) : stem
}

async function start(
  request: Request,
  name: string,
  importer: HookImporter | undefined,
  contextFor: (name: string) => unknown,
): Promise<LoadedHook> {
  const { module, options, file, onFault, timeout = DEFAULT_TIMEOUT_MS } = request
  const subject = `the hook ${file && isAbsolute(String(module)) ? formatPlace({ file }) : name}`
  const refuse = (problem: string, place = request.place): ConfigError =>
    new ConfigError({ place, message: `${subject} ${problem}` })
  if (timeout === 0) throw refuse('needs a timeout above 0')

  async function make(): Promise<unknown> {
    const exports = file ? await importer?.load(file) : undefined
    const made = file ? exportedHook(exports) : module
    const stray =
      exports && made !== exports && PHASES.find((phase) => Object.hasOwn(exports, phase) && !(phase in Object(made)))
    if (stray && stray !== 'close')
      throw refuse(`exports ${stray} beside its default export, where mproxy never calls it`)
    if (typeof made !== 'function') {
      if (options) throw refuse('takes no options; to get them, it must be a function: (options) => hook')
      return made
    }
    const args = [options ?? {}, contextFor(name)]
    const isClass = /^class\b/.test(Function.prototype.toString.call(made))
    return isClass ? Reflect.construct(made, args) : Reflect.apply(made, undefined, args)
  }

  const hook = await within(START_TIMEOUT_MS, make).catch((error: unknown) => {
    if (error instanceof ConfigError) throw error
    const [cause] = String(error)
      .replace(/^Error: /, '')
      .split('\n')
    throw refuse(`failed to start: ${cause}`, placeOfThrow(error, file))
  })
  const problem = hookProblem(hook)
  if (problem) throw refuse(problem)
  return {
    name: (hook as Hook).name || name,
    hook: hook as Hook,
    timeout,
    onFault,
    sources: (file && importer?.sourcesOf(file)) || [],
  }
}

const loadImporter = async (): Promise<HookImporter> => (await import('./hook-importer.ts')).createHookImporter()

/** The user's files that the config's hooks are made of, whether or not they load. It runs none of them. */
export async function hookSources({ config, locate }: LoadedConfig): Promise<string[]> {
  const importer = await loadImporter()
  return config.hooks.flatMap((entry, index) => {
    const module = typeof entry === 'string' ? entry : entry.module
    const file = importer.find(module, folderOf(locate(['hooks', index])))
    return file ? importer.sourcesOf(file) : isAbsolute(module) ? [module] : []
  })
}

const folderOf = (place: Place | undefined): string => (place ? dirname(place.file) : process.cwd())

/** Starts the config's hooks and then a program's `own`, in order. If one fails, those before it are closed. */
export async function loadHooks<Context>(
  loaded: LoadedConfig,
  own: HookEntry<Context>[],
  contextFor: (name: string) => Context,
): Promise<LoadedHook[]> {
  const requests: Request[] = [
    ...loaded.config.hooks.map((entry, index) => ({
      ...(typeof entry === 'string' ? { module: entry } : entry),
      place: loaded.locate(['hooks', index]),
    })),
    ...own.map(ownRequest),
  ]

  let importer: HookImporter | undefined
  for (const request of requests) {
    const { module, place } = request
    if (typeof module !== 'string') continue
    importer ??= await loadImporter()
    const folder = folderOf(place)
    request.file = importer.find(module, folder)
    if (request.file) continue
    const message = isAbsolute(module)
      ? `cannot find the hook ${formatPlace({ file: module })}: no such file`
      : `cannot find the hook ${module}: no such file or installed package in ${folder}`
    throw new ConfigError({ place, message })
  }

  const hooks: LoadedHook[] = []
  try {
    for (const [index, request] of requests.entries()) {
      hooks.push(await start(request, nameOf(request, index), importer, contextFor))
    }
  } catch (error) {
    await Promise.allSettled(hooks.map(({ hook }) => within(CLOSE_TIMEOUT_MS, () => hook.close?.())))
    throw error
  }
  return hooks
}
