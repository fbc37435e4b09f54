import type { FileState } from './files.ts'
import type { Place } from './problem.ts'
import type { Config } from './schema/index.ts'

export type KeyPath = readonly (string | number)[]

/** A valid config, with absolute paths and with `${env:…}` and `${file:…}` filled in. */
export interface LoadedConfig {
  config: Config
  /** Where a key stands in the config file, or else its nearest parent. Undefined where no file gave the config. */
  locate(key: KeyPath): Place | undefined
  /**
   * Reads a file that `key` names, as people save them: it decodes UTF-8 and UTF-16, drops a byte-order mark, and turns
   * line ends into `\n`. Throws a ConfigError. A change to any file read this way starts a reload.
   */
  readText(file: string, key: KeyPath): string
  /** The files read so far, the config file among them. */
  files: ReadonlyMap<string, FileState>
}

/** `acl.rules[2].topics` */
export function formatKey(key: KeyPath): string {
  return key.map((step, depth) => (typeof step === 'number' ? `[${step}]` : depth === 0 ? step : `.${step}`)).join('')
}

export const isWithin = (key: KeyPath, parent: KeyPath): boolean => parent.every((step, depth) => key[depth] === step)

/** Something wrong with a key, before it is known where that key came from. */
export interface KeyProblem {
  key: KeyPath
  message: string
}
