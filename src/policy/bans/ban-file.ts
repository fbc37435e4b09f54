import { constants } from 'node:fs'
import { access, type FileHandle, open, readFile, realpath, rename, rm, stat } from 'node:fs/promises'
import { dirname } from 'node:path'
import type { Logger } from 'pino'
import { ConfigError, type Place } from '../../config/problem.ts'
import { runInTurns } from '../../runtime/steps.ts'
import { BanError, hasExpired } from './ban.ts'
import { type Change, HEADER, lineOf, readChanges } from './ban-lines.ts'
import type { BanTable } from './ban-table.ts'

const MOST_WAITING = 10_000
const LONGEST_WAIT = 10_000
const LARGEST_BATCH = 500
const WRITE_SIZE = 128 * 1024
/** The file is compacted once it has this many lines more than twice the bans in force. */
const SPARE_LINES = 1000

const CAUSES: Record<string, string> = {
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk quota is used up',
  EFBIG: 'the file has reached its size limit',
  EROFS: 'the disk is read-only',
  EACCES: 'permission is denied',
  EPERM: 'permission is denied',
  ENOENT: 'its folder does not exist',
  EISDIR: 'it is a folder',
}

const codeOf = (error: unknown): string => (error as NodeJS.ErrnoException).code ?? 'unknown error'
const causeOf = (error: unknown): string => CAUSES[codeOf(error)] ?? codeOf(error)

function unlessMissing(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT') throw error
}

async function using<Result>(opening: Promise<FileHandle>, use: (handle: FileHandle) => Promise<Result>) {
  const handle = await opening
  try {
    return await use(handle)
  } finally {
    await handle.close()
  }
}

function applyTo(table: BanTable, change: Change): void {
  if (change.type === 'unban') table.delete(change.id)
  else if (hasExpired(change.ban)) table.delete(change.ban.id)
  else table.add(change.ban)
}

interface Waiting {
  change: Change
  settle(error?: BanError): void
}

/** Keeps a table of bans on disk. A change reaches the table only once the disk has it. */
export class BanFile {
  readonly #path: string
  readonly #table: BanTable
  readonly #log: Logger
  readonly #waiting: Waiting[] = []
  #writing: Promise<void> | undefined
  #lines = 0
  /** The size of the file as it was left. Undefined where it has to be written anew before a line is added. */
  #size: number | undefined

  constructor(path: string, table: BanTable, log: Logger) {
    this.#path = path
    this.#table = table
    this.#log = log
  }

  /** Fills the table, and writes nothing. `place` is where the config names the file. Throws a ConfigError. */
  async load(place: Place | undefined): Promise<void> {
    const file = this.#path
    let bytes: Buffer | undefined
    try {
      bytes = await readFile(file).catch(unlessMissing)
      if (!bytes) await access(dirname(file))
    } catch (error) {
      throw new ConfigError({ place, message: `cannot read ${file}: ${causeOf(error)}` })
    }
    if (bytes) {
      const reading = await runInTurns(readChanges(bytes, file, (change) => applyTo(this.#table, change)))
      const line = reading.cutLine
      if (line) this.#log.warn({ file, line }, 'the last line of bans.file was cut short, and is ignored')
      this.#lines = reading.changes
      this.#size = reading.appendable ? bytes.length : undefined
    }
    await access(bytes ? file : dirname(file), constants.W_OK).catch((error) =>
      this.#log.warn({ file, error: causeOf(error) }, 'bans.file is not writable, so no ban can be added or lifted'),
    )
  }

  /** Resolves once the change is on disk and in the table, and `applied` has been called. Rejects with a BanError. */
  write(change: Change, applied: () => void): Promise<void> {
    if (this.#waiting.length >= MOST_WAITING) {
      return Promise.reject(new BanError('storage', 'too many changes wait for bans.file; nothing was changed'))
    }
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        const index = this.#waiting.indexOf(waiting)
        if (index !== -1) this.#waiting.splice(index, 1)
        const outcome = index === -1 ? 'the change takes effect if the write still succeeds' : 'nothing was changed'
        reject(new BanError('storage', `the disk of bans.file does not answer; ${outcome}`))
      }, LONGEST_WAIT).unref()
      const waiting: Waiting = {
        change,
        settle(error) {
          clearTimeout(timer)
          if (error) return reject(error)
          applied()
          resolve()
        },
      }
      this.#waiting.push(waiting)
      this.#writing ??= this.#writeAll()
    })
  }

  /** Waits for the writes under way. */
  async close(): Promise<void> {
    let timer: NodeJS.Timeout | undefined
    await Promise.race([this.#writing, new Promise((resolve) => (timer = setTimeout(resolve, LONGEST_WAIT)))])
    clearTimeout(timer)
  }

  /** The changes that come during one write share the next, and its fsync. */
  async #writeAll(): Promise<void> {
    while (this.#waiting.length > 0) {
      const batch = this.#waiting.splice(0, LARGEST_BATCH)
      let failure: BanError | undefined
      try {
        await this.#store(batch.map(({ change }) => change))
        for (const { change } of batch) applyTo(this.#table, change)
      } catch (error) {
        this.#log.error({ file: this.#path, error: causeOf(error) }, 'cannot write bans.file')
        failure = new BanError('storage', `cannot write bans.file: ${causeOf(error)}; nothing was changed`)
      }
      for (const { settle } of batch) settle(failure)
    }
    this.#writing = undefined
  }

  async #store(changes: Change[]): Promise<void> {
    // A file that was removed or emptied meanwhile no longer holds the earlier bans.
    const found = await stat(this.#path).catch(unlessMissing)
    if (!found || found.size !== this.#size) await this.#rewrite()
    else if (this.#lines > 2 * this.#table.size + SPARE_LINES) {
      // A disk without room for a copy may still have room for a line.
      await this.#rewrite().catch((error) => {
        if (this.#size === undefined) throw error
        this.#lines = this.#table.size
        this.#log.warn({ file: this.#path, error: causeOf(error) }, 'cannot compact bans.file')
      })
    }
    await this.#append(changes.map(lineOf).join(''))
    this.#lines += changes.length
  }

  #append(text: string): Promise<void> {
    return using(open(this.#path, constants.O_WRONLY | constants.O_APPEND), async (handle) => {
      const size = this.#size ?? 0
      this.#size = undefined
      try {
        await handle.appendFile(text)
        await handle.sync()
        this.#size = size + Buffer.byteLength(text)
      } catch (error) {
        // What was reported as failed must not take effect at the next start.
        await handle.truncate(size)
        this.#size = size
        throw error
      }
    })
  }

  /** Replaces the file with one that holds the bans in force. A crash leaves the old file or the new one. */
  async #rewrite(): Promise<void> {
    const path = (await realpath(this.#path).catch(unlessMissing)) ?? this.#path
    const old = await stat(path).catch(unlessMissing)
    if (old) await access(path, constants.W_OK)
    const temporary = `${path}.tmp`
    let written: { size: number; lines: number }
    try {
      await rm(temporary, { force: true })
      written = await using(open(temporary, 'wx', 0o600), async (handle) => {
        if (old) await handle.chmod(old.mode & 0o777)
        return this.#writeTable(handle)
      })
      await rename(temporary, path)
    } catch (error) {
      await rm(temporary, { force: true }).catch(() => {})
      throw error
    }
    this.#size = undefined
    // The new name lasts only once its folder is on disk. Windows cannot sync a folder.
    if (process.platform !== 'win32') await using(open(dirname(path), 'r'), (folder) => folder.sync())
    this.#size = written.size
    this.#lines = written.lines
  }

  async #writeTable(handle: FileHandle): Promise<{ size: number; lines: number }> {
    let text = HEADER
    let lines = 0
    for (const ban of this.#table.list()) {
      text += lineOf({ type: 'ban', ban })
      lines++
      if (text.length < WRITE_SIZE) continue
      await handle.appendFile(text)
      text = ''
    }
    await handle.appendFile(text)
    await handle.sync()
    return { size: (await handle.stat()).size, lines }
  }
}
