import { constants } from 'node:fs'
import { access, type FileHandle, mkdir, open, readdir, rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { fileNameAt, timeInName } from './names.ts'

interface Stored {
  path: string
  size: number
  writtenAt: number
}

export interface Retention {
  maxSize: number
  keep: number
}

/** The files of a traffic log, within a size and an age. It touches no file of another name. One call at a time. */
export class LogDirectory {
  retention: Retention
  readonly #path: string
  /** The oldest first. */
  #finished: Stored[] = []
  #finishedSize = 0
  #current: (Stored & { handle: FileHandle }) | undefined
  #lastNameTime = 0

  constructor(path: string, retention: Retention) {
    this.#path = path
    this.retention = retention
  }

  /** Makes the directory if it is missing, and takes stock: people remove files, and earlier runs left some. */
  async scan(): Promise<void> {
    await mkdir(this.#path, { recursive: true, mode: 0o700 })
    await access(this.#path, constants.W_OK)
    const found: Stored[] = []
    for (const name of (await readdir(this.#path)).sort()) {
      const time = timeInName(name)
      const path = join(this.#path, name)
      const stats = time === undefined ? undefined : await stat(path).catch(() => undefined)
      if (!stats?.isFile()) continue
      found.push({ path, size: stats.size, writtenAt: stats.mtimeMs })
      this.#lastNameTime = Math.max(this.#lastNameTime, time ?? 0)
    }
    this.#finished = found
    this.#finishedSize = found.reduce((sum, { size }) => sum + size, 0)
  }

  /** Deletes the oldest files until none is too old and `room` more bytes fit. The current one always stays. */
  async prune(room = 0): Promise<void> {
    const { maxSize, keep } = this.retention
    for (let [oldest] = this.#finished; oldest; [oldest] = this.#finished) {
      const fits = this.#finishedSize + (this.#current?.size ?? 0) + room <= maxSize
      if (fits && Date.now() - oldest.writtenAt < keep) return
      await rm(oldest.path, { force: true })
      this.#finished.shift()
      this.#finishedSize -= oldest.size
    }
  }

  /** Writes to the current file, or begins one that is named for `begunAt`. Gives how many bytes the system took. */
  async append(bytes: Buffer, begunAt: number): Promise<number> {
    if (!this.#current) await this.scan()
    await this.prune(bytes.length)
    if (!this.#current) {
      // Names keep their order when the clock is set back.
      this.#lastNameTime = Math.max(begunAt, this.#lastNameTime + 1)
      const path = join(this.#path, fileNameAt(this.#lastNameTime))
      this.#current = { path, size: 0, writtenAt: 0, handle: await open(path, 'wx', 0o600) }
    }
    const { bytesWritten } = await this.#current.handle.write(bytes)
    this.#current.size += bytesWritten
    return bytesWritten
  }

  /** Whether somebody has deleted or moved the file that is being written. */
  async hasLostCurrent(): Promise<boolean> {
    if (!this.#current) return false
    return stat(this.#current.path).then(
      () => false,
      ({ code }: NodeJS.ErrnoException) => code === 'ENOENT' || code === 'ENOTDIR',
    )
  }

  async finishCurrent(): Promise<void> {
    const current = this.#current
    if (!current) return
    this.#current = undefined
    this.#finished.push({ path: current.path, size: current.size, writtenAt: Date.now() })
    this.#finishedSize += current.size
    await current.handle.close()
  }
}
