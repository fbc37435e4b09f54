import { type BigIntStats, closeSync, constants, fstatSync, openSync, readSync, statSync } from 'node:fs'
import { readFile, stat } from 'node:fs/promises'
import { getSystemErrorMap } from 'node:util'
import { runInTurns } from '../runtime/steps.ts'
import { ConfigError, formatPlace, type Place } from './problem.ts'
import { decodeInSteps, decodeText } from './text.ts'

const MIB = 2 ** 20
const MAX_FILE_SIZE = 64 * MIB
/** A file of this size is read and decoded in about 2 ms. */
const SMALL_FILE = MIB / 4

/** A file as it was when it was read. */
export interface FileState {
  stamp: string
  hasText: boolean
  /** Kept, so that whoever reads the file again for this config gets what the proxy is using. */
  text?: string
  /** The system would not read it, for a reason that may pass while the file stays as it is. */
  mayRecover?: boolean
}

/** Sees each file before its text is used, and may throw. */
export type ReadGuard = (file: string, found: { hasText: boolean; changedAt: number }) => void

const stampFrom = (stats: BigIntStats): string =>
  [stats.dev, stats.ino, stats.size, stats.mtimeNs, stats.ctimeNs].join(':')

/** Changes when the file does. It follows links, so it also changes when one on the way is swapped. */
export function stampOf(file: string): string {
  try {
    const stats = statSync(file, { bigint: true })
    return stats.isFile() ? stampFrom(stats) : 'not a regular file'
  } catch (error) {
    return causeOf(error)
  }
}

/** "no such file or directory", without the code and the path that Node puts around it. */
export function causeOf(error: unknown): string {
  const { errno, message } = error as NodeJS.ErrnoException
  return getSystemErrorMap().get(errno ?? 0)?.[1] ?? message
}

// The size is not taken from stat: a pipe, as in `-c <(envsubst < mproxy.yaml)`, has none.
function readBounded(file: string, maxSize: number, again: boolean): { bytes: Buffer; changedAt: number } {
  const descriptor = openSync(file, constants.O_RDONLY | (again ? constants.O_NONBLOCK : 0))
  try {
    const stats = fstatSync(descriptor)
    if (stats.isDirectory()) throw new Error('it is a directory')
    if (again && stats.isFIFO()) throw new Error('it is a pipe, which only start-up reads')
    const chunks: Buffer[] = []
    const chunk = Buffer.allocUnsafe(64 * 1024)
    for (let size = 0; size <= maxSize; ) {
      const length = readSync(descriptor, chunk)
      if (length === 0) return { bytes: Buffer.concat(chunks), changedAt: fstatSync(descriptor).ctimeMs }
      chunks.push(Buffer.from(chunk.subarray(0, length)))
      size += length
    }
    throw new Error(`it is larger than ${maxSize / MIB} MiB`)
  } finally {
    closeSync(descriptor)
  }
}

function isWorthReadingAhead(file: string): boolean {
  try {
    const stats = statSync(file)
    return stats.isFile() && stats.size > SMALL_FILE && stats.size <= MAX_FILE_SIZE
  } catch {
    return false
  }
}

/** Reads the files of one config, and remembers them for the reloader: also those that it could not read. */
export class FileReader {
  readonly files = new Map<string, FileState>()
  readonly #guard: ReadGuard | undefined

  /** A reload gives a guard. It reads no pipe, since clients would wait with it. */
  constructor(guard?: ReadGuard) {
    this.#guard = guard
  }

  /** `namedAt` is where the file was named, and `role` by which key. */
  read(file: string, role: string, namedAt?: Place, maxSize = MAX_FILE_SIZE): string {
    // The stamp is taken first, and the earliest is kept: a write during the reading then counts as a change.
    const state: FileState = this.files.get(file) ?? { stamp: stampOf(file), hasText: false }
    if (state.text !== undefined) return state.text
    this.files.set(file, state)
    let found: ReturnType<typeof readBounded>
    try {
      found = readBounded(file, maxSize, this.#guard !== undefined)
    } catch (error) {
      const { errno, code } = error as NodeJS.ErrnoException
      state.mayRecover = errno !== undefined && code !== 'ENOENT'
      const message = `cannot read ${formatPlace({ file })} (${role}): ${causeOf(error)}`
      throw new ConfigError({ place: namedAt, message })
    }
    return this.#accept(file, state, decodeText(found.bytes, file), found.changedAt)
  }

  /** Reads a large file in turns, so that `read` finds it ready. A file that cannot be read is left for `read` to report. */
  async readAhead(file: string): Promise<void> {
    if (this.files.has(file) || !isWorthReadingAhead(file)) return
    const state: FileState = { stamp: stampOf(file), hasText: false }
    const bytes = await readFile(file).catch(() => undefined)
    const stats = await stat(file).catch(() => undefined)
    if (!bytes || !stats || bytes.length > MAX_FILE_SIZE) return
    this.files.set(file, state)
    this.#accept(file, state, await runInTurns(decodeInSteps(bytes, file)), stats.ctimeMs)
  }

  /** Takes over what another thread has read for this config. */
  adopt(files: [string, FileState][], reads: Parameters<ReadGuard>[]): void {
    for (const [file, state] of files) this.files.set(file, state)
    for (const read of reads) this.#guard?.(...read)
  }

  #accept(file: string, state: FileState, text: string, changedAt: number): string {
    state.hasText = /\S/.test(text)
    this.#guard?.(file, { hasText: state.hasText, changedAt })
    state.text = text
    return text
  }
}
