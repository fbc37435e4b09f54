import { Writable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import type { LogDirectory } from './directory.ts'

export interface DiskEvents {
  failed(error: unknown): void
  /** After each write that succeeded. */
  wrote(): void
}

const RETRY_MS = 250
const LARGEST_WRITE = 4 * 2 ** 20

/**
 * Does the work on a traffic log's directory, one thing at a time. A write that fails is tried again from the byte where
 * it stopped, so a full disk leaves no half line in the middle of a file, and loses nothing that was already taken.
 */
export class DiskQueue {
  readonly #directory: LogDirectory
  readonly #events: DiskEvents
  #last: Promise<unknown> = Promise.resolve()
  #lastFile: Promise<unknown> = Promise.resolve()
  #abandoned = false

  constructor(directory: LogDirectory, events: DiskEvents) {
    this.#directory = directory
    this.#events = events
  }

  run<Result>(work: (directory: LogDirectory) => Promise<Result>): Promise<Result> {
    const result = this.#last.then(() => work(this.#directory))
    this.#last = result.catch(() => {})
    return result
  }

  /** Where the next file's lines go. They wait until the file before it is complete. */
  nextFile(begunAt: number): Writable {
    const before = this.#lastFile
    const sink = new Writable({
      writev: (chunks, done) =>
        void before.then(async () => {
          for (const bytes of joined(chunks)) await this.#write(bytes, begunAt)
          done()
        }),
      final: (done) =>
        void this.run((directory) => directory.finishCurrent())
          .catch(this.#events.failed)
          .then(() => done()),
    })
    this.#lastFile = new Promise((resolve) => sink.once('close', resolve))
    return sink
  }

  async #write(bytes: Buffer, begunAt: number): Promise<void> {
    for (let at = 0; at < bytes.length && !this.#abandoned; ) {
      try {
        at += await this.run((directory) => directory.append(bytes.subarray(at), begunAt))
        this.#events.wrote()
      } catch (error) {
        this.#events.failed(error)
        await sleep(RETRY_MS)
      }
    }
  }

  /** Resolves to whether the last file was complete in time. What is unwritten by then is given up. */
  async close(timeoutMs: number): Promise<boolean> {
    const waiting = new AbortController()
    const timeout = sleep(timeoutMs, false, { signal: waiting.signal })
    const isComplete = await Promise.race([this.#lastFile.then(() => true), timeout])
    waiting.abort()
    this.#abandoned = true
    return isComplete
  }
}

/** Each write waits for a turn of the event loop, so a busy proxy needs few and large ones. */
function* joined(chunks: { chunk: Buffer }[]): Generator<Buffer> {
  let run: Buffer[] = []
  let size = 0
  for (const [index, { chunk }] of chunks.entries()) {
    run.push(chunk)
    size += chunk.length
    if (size < LARGEST_WRITE && index < chunks.length - 1) continue
    yield run.length === 1 ? chunk : Buffer.concat(run, size)
    run = []
    size = 0
  }
}
