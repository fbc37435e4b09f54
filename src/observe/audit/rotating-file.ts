import { constants, type Stats } from 'node:fs'
import { type FileHandle, open, readdir, rename, rm, stat } from 'node:fs/promises'
import { basename, dirname } from 'node:path'

const FILES = 10
// Without O_NONBLOCK, a named pipe that nobody reads would keep a thread of Node's pool for good.
const APPEND = constants.O_WRONLY | constants.O_CREAT | constants.O_APPEND | constants.O_NONBLOCK
const LINE_FEED = 0x0a

async function endsInMidLine(path: string, { size }: Stats): Promise<boolean> {
  const file = await open(path, 'r')
  try {
    return (await file.read(Buffer.alloc(1), 0, 1, size - 1)).buffer[0] !== LINE_FEED
  } finally {
    await file.close()
  }
}

/** A file of lines that becomes NAME.1, NAME.2 and so on as it fills. It follows a rotation by another program too. */
export class RotatingFile {
  /** Of all its files together. */
  maxSize: number
  readonly #path: string
  #handle: FileHandle | undefined
  #opened: Stats | undefined
  #size = 0
  /** How much of the first line of the next call is in the file already. */
  #partial = 0

  constructor(path: string, maxSize: number) {
    this.#path = path
    this.maxSize = maxSize
  }

  /** Makes sure that it writes to the file that now has its name. */
  async open(): Promise<FileHandle> {
    const named = await stat(this.#path).catch(() => undefined)
    if (this.#handle && named && named.ino === this.#opened?.ino && named.dev === this.#opened.dev) {
      // logrotate's copytruncate.
      if (named.isFile() && named.size < this.#size) this.#partial = 0
      this.#size = named.size
      return this.#handle
    }
    await this.close()
    const handle = await open(this.#path, APPEND, 0o640)
    try {
      const opened = await handle.stat()
      // A crash may have cut the last line short, and the next must not be joined to it.
      const cut = opened.isFile() && opened.size > 0 && (await endsInMidLine(this.#path, opened).catch(() => false))
      if (cut) await handle.write('\n')
      this.#size = opened.size + Number(cut)
      this.#opened = opened
    } catch (error) {
      await handle.close()
      throw error
    }
    this.#partial = 0
    this.#handle = handle
    return handle
  }

  /** Writes some of the lines, and resolves to how many are now whole in the file. The rest are to be offered again. */
  async write(lines: Buffer[]): Promise<number> {
    let handle = await this.open()
    const room = (): number => (this.#opened?.isFile() ? this.maxSize / FILES - this.#size : Number.POSITIVE_INFINITY)
    if (this.#partial === 0 && this.#size > 0 && (lines[0]?.length ?? 0) > room()) handle = await this.#rotate()
    let size = -this.#partial
    const over = lines.findIndex(({ length }, index) => {
      size += length
      return index > 0 && size > room()
    })
    const batch = over === -1 ? lines : lines.slice(0, over)
    const { bytesWritten } = await handle.write(Buffer.concat(batch).subarray(this.#partial))
    this.#size += bytesWritten
    this.#partial += bytesWritten
    let whole = 0
    for (const { length } of batch) {
      if (this.#partial < length) break
      this.#partial -= length
      whole++
    }
    return whole
  }

  async sync(): Promise<void> {
    if (this.#opened?.isFile()) await this.#handle?.datasync()
  }

  async close(): Promise<void> {
    const handle = this.#handle
    this.#handle = undefined
    await handle?.close().catch(() => {})
  }

  async #rotate(): Promise<FileHandle> {
    const path = this.#path
    const lead = `${basename(path)}.`
    const numbers = (await readdir(dirname(path)))
      .filter((name) => name.startsWith(lead) && /^[1-9]\d{0,3}$/.test(name.slice(lead.length)))
      .map((name) => Number(name.slice(lead.length)))
      .sort((a, b) => a - b)
    const kept: number[] = []
    // Less the file that is about to begin.
    let room = this.maxSize - this.maxSize / FILES - this.#size
    for (const number of numbers) {
      room -= (await stat(`${path}.${number}`)).size
      if (room >= 0) kept.unshift(number)
      else await rm(`${path}.${number}`)
    }
    await this.sync()
    for (const number of kept) await rename(`${path}.${number}`, `${path}.${number + 1}`)
    await rename(path, `${path}.1`)
    return this.open()
  }
}
