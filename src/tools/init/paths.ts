import { existsSync, realpathSync } from 'node:fs'
import { dirname, isAbsolute, resolve } from 'node:path'
import { ConfigError, type Place } from '../../config/problem.ts'

export const realPath = (path: string): string => (existsSync(path) ? realpathSync(path) : resolve(path))

/**
 * Mosquitto reads a relative path from the folder in which it was started, and the config does not say which that is. It is
 * taken to be the working directory or the config's folder, whichever has the file.
 */
export class Paths {
  readonly #folders: string[]
  /** The folders from which a relative path was read. */
  readonly used = new Set<string>()

  constructor(configFile: string) {
    this.#folders = [dirname(configFile), process.cwd()]
  }

  locate({ name, value, place }: { name: string; value: string; place: Place }): string {
    if (isAbsolute(value)) return value
    const found = this.#folders.filter((folder) => existsSync(resolve(folder, value)))
    if (new Set(found.map((folder) => realPath(resolve(folder, value)))).size > 1) {
      const both = found.map((folder) => resolve(folder, value)).join(' or ')
      throw new ConfigError({ place, message: `${name} may mean ${both}; give the whole path` })
    }
    const [folder = '.'] = [...found, ...this.used, ...this.#folders]
    this.used.add(folder)
    return resolve(folder, value)
  }
}
