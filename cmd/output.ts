import { closeSync, constants, fchmodSync, fstatSync, ftruncateSync, openSync, writeSync } from 'node:fs'
import { causeOf } from '../src/config/files.ts'
import { ConfigError } from '../src/config/problem.ts'
import { printable } from '../src/runtime/text/printable.ts'

const OWNER_ONLY = 0o600

export const hasColours = (): boolean => process.stdout.isTTY === true && process.stdout.hasColors()

export const remark = (text: string): void => void process.stderr.write(`${printable(text)}\n`)

/** Resolves once stdout has taken it, so that a slow reader holds the command back and fills no memory. */
export const print = (data: string | Buffer): Promise<void> =>
  new Promise((resolve) => (data.length === 0 ? resolve() : process.stdout.write(data, () => resolve())))

/** A file that only its owner can read. All its methods throw a ConfigError. */
export class PrivateFile {
  readonly #path: string
  readonly #descriptor: number

  /** A file that has content is replaced only with `force`. A pipe or a device is written to as it is. */
  constructor(path: string, force = false) {
    this.#path = path
    this.#descriptor = this.#trying(() => {
      const descriptor = openSync(path, constants.O_WRONLY | constants.O_CREAT, OWNER_ONLY)
      const stats = fstatSync(descriptor)
      if (!stats.isFile()) return descriptor
      if (stats.size > 0 && !force) throw new Error('it exists; name another file, or add --force to replace it')
      fchmodSync(descriptor, OWNER_ONLY)
      ftruncateSync(descriptor)
      return descriptor
    })
  }

  write(bytes: Buffer): void {
    this.#trying(() => {
      for (let written = 0; written < bytes.length; ) written += writeSync(this.#descriptor, bytes, written)
    })
  }

  close(): void {
    this.#trying(() => closeSync(this.#descriptor))
  }

  #trying<T>(action: () => T): T {
    try {
      return action()
    } catch (error) {
      throw new ConfigError({ message: `cannot write ${this.#path}: ${causeOf(error)}` })
    }
  }
}
