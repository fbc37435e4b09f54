import { existsSync } from 'node:fs'
import { isAbsolute, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'

/** Makes a hook's path absolute, and leaves a package's name alone. `hooks/log.ts` is a path where that file exists. */
export function resolveHookModule(module: string, folder: string): string {
  if (module.startsWith('file:///')) return fileURLToPath(module)
  const path = resolve(folder, module)
  const isPath = isAbsolute(module) || module.startsWith('.') || (/\.[cm]?[jt]s$/.test(module) && existsSync(path))
  return isPath ? path : module
}
