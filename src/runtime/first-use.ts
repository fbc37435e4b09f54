// Node remembers for good that a module, or a package.json, could not be read, and offers no way to make it forget. So
// a library is loaded only while there are file descriptors for it.
import { closeSync, openSync } from 'node:fs'
import { devNull } from 'node:os'

/** More than the module loader opens at once for any of our libraries. */
const NEEDED_TO_LOAD = 64

let loadsUnderWay = 0

export const isShortage = ({ code }: NodeJS.ErrnoException): boolean => code === 'EMFILE' || code === 'ENFILE'

/** Whether the process could open this many more files or sockets. */
export function hasSpareDescriptors(count: number): boolean {
  const opened: number[] = []
  try {
    while (opened.length < count) opened.push(openSync(devNull, 'r'))
    return true
  } catch (error) {
    return !isShortage(error as Error)
  } finally {
    for (const descriptor of opened) closeSync(descriptor)
  }
}

/** Whether a library is being loaded, and needs the descriptors that are left. A listener then takes none of them. */
export const descriptorsAreReserved = (): boolean => loadsUnderWay > 0 && !hasSpareDescriptors(NEEDED_TO_LOAD)

/** Runs an `import()` or a `require()`, or throws EMFILE without trying. */
export function loadSafely<Loaded>(load: () => Loaded): Loaded {
  if (hasSpareDescriptors(NEEDED_TO_LOAD)) return load()
  throw Object.assign(new Error('too many open files to load a module'), { code: 'EMFILE' })
}

/** Loads something at its first use, and again at the next use if that failed. Every lazy `import()` goes through this. */
export function onFirstUse<Loaded>(load: () => Promise<Loaded>): () => Promise<Loaded> {
  let loading: Promise<Loaded> | undefined
  async function attempt(): Promise<Loaded> {
    loadsUnderWay++
    try {
      return await loadSafely(load)
    } finally {
      loadsUnderWay--
    }
  }
  return () => {
    loading ??= attempt().catch((error: unknown) => {
      loading = undefined
      throw error
    })
    return loading
  }
}
