import type { RotatingFile } from './rotating-file.ts'
import type { Sink } from './types.ts'

const MOST_QUEUED = 4 * 2 ** 20
const MOST_QUEUED_ESSENTIAL = 8 * 2 ** 20
const BATCH_LINES = 2000
const RETRY_MS = 250
/** How long a flush waits for a disk that takes nothing. */
const STALL_MS = 2000
const WRITTEN_WITHIN_MS = 1000

export interface SinkMonitor {
  /** A write has failed, for the first time since one succeeded. */
  failing(error: unknown): void
  /** All that was waiting has been written. */
  caughtUp(): void
}

/** Holds lines until the disk has taken them. A disk that is slow or full holds up nobody, and gets them later. */
export class FileSink implements Sink {
  readonly #file: Pick<RotatingFile, 'write' | 'sync' | 'close'>
  readonly #monitor: SinkMonitor
  readonly #lines: Buffer[] = []
  /** Each waits until `due` lines have been written in all. */
  readonly #waiting = new Set<{ due: number; resolve(): void }>()
  #failing = false
  #bytes = 0
  #written = 0
  #writing: Promise<void> | undefined
  #closed = false

  constructor(file: Pick<RotatingFile, 'write' | 'sync' | 'close'>, monitor: SinkMonitor) {
    this.#file = file
    this.#monitor = monitor
  }

  append(line: string, essential: boolean): boolean {
    if (this.#closed || this.#bytes + line.length > (essential ? MOST_QUEUED_ESSENTIAL : MOST_QUEUED)) return false
    const bytes = Buffer.from(line)
    this.#lines.push(bytes)
    this.#bytes += bytes.length
    this.#writing ??= this.#writeAll()
    return true
  }

  async #writeAll(): Promise<void> {
    while (this.#lines.length > 0 && !this.#closed) {
      try {
        const whole = await this.#file.write(this.#lines.slice(0, BATCH_LINES))
        for (const { length } of this.#lines.splice(0, whole)) this.#bytes -= length
        this.#written += whole
        for (const { due, resolve } of this.#waiting) if (due <= this.#written) resolve()
        if (this.#lines.length > 0) continue
        this.#failing = false
        this.#monitor.caughtUp()
      } catch (error) {
        // A pipe that is merely full has not failed.
        if (!this.#failing && (error as NodeJS.ErrnoException).code !== 'EAGAIN') {
          this.#failing = true
          this.#monitor.failing(error)
        }
        await new Promise((resolve) => setTimeout(resolve, RETRY_MS).unref())
      }
    }
    this.#writing = undefined
  }

  async written(): Promise<void> {
    if (this.#lines.length === 0 || this.#failing) return
    const waiter = { due: this.#written + this.#lines.length, resolve(): void {} }
    this.#waiting.add(waiter)
    await within(WRITTEN_WITHIN_MS, new Promise<void>((resolve) => Object.assign(waiter, { resolve })))
    this.#waiting.delete(waiter)
  }

  async flush(): Promise<void> {
    const due = this.#written + this.#lines.length
    for (let before = -1; this.#written < due && this.#written !== before; ) {
      before = this.#written
      await within(STALL_MS, this.#writing)
    }
    if (this.#written >= due) await within(STALL_MS, this.#file.sync())
  }

  async close(): Promise<number> {
    this.#closed = true
    await within(STALL_MS, this.#file.close())
    return this.#lines.length
  }
}

function within(milliseconds: number, work: Promise<unknown> | undefined): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, milliseconds)
    const done = (): void => resolve(clearTimeout(timer))
    Promise.resolve(work).then(done, done)
  })
}
