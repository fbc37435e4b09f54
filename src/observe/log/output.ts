import { constants, openSync, writeSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'

const MAX_HELD_BYTES = 4 * 2 ** 20
const RETRY_MS = 10
const FLUSH_MS = 2000

/** Writes lines to a non-blocking descriptor. What it will not take now is held, up to a bound; the rest is dropped. */
export class Output {
  readonly #descriptor: number
  #held: Buffer[] = []
  #heldBytes = 0
  #retry: NodeJS.Timeout | undefined
  /** Called once each, when all that was accepted has been written. */
  readonly onceClear = new Set<() => void>()

  constructor(descriptor: number) {
    this.#descriptor = descriptor
  }

  /** False when the line was dropped. */
  write(line: string): boolean {
    const bytes = Buffer.from(line)
    if (this.#heldBytes + bytes.length > MAX_HELD_BYTES) return false
    this.#held.push(bytes)
    this.#heldBytes += bytes.length
    return this.#retry !== undefined || this.#drain()
  }

  /** Waits for the held lines, but not for a reader that has stopped. */
  async flush(): Promise<void> {
    const deadline = performance.now() + FLUSH_MS
    while (this.#heldBytes > 0 && performance.now() < deadline) await sleep(RETRY_MS)
  }

  /** False when the descriptor is closed or the disk is full. */
  #drain(): boolean {
    this.#retry = undefined
    let done = 0
    try {
      for (let bytes = this.#held[0]; bytes; bytes = this.#held[done]) {
        const written = writeSync(this.#descriptor, bytes)
        this.#heldBytes -= written
        if (written < bytes.length) this.#held[done] = bytes.subarray(written)
        else done++
      }
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'EAGAIN') {
        this.#held.splice(0, done)
        this.#retry = setTimeout(() => this.#drain(), RETRY_MS).unref()
        return true
      }
      this.#held = []
      this.#heldBytes = 0
      return false
    }
    this.#held = []
    if (this.onceClear.size > 0) {
      const callbacks = [...this.onceClear]
      this.onceClear.clear()
      for (const callback of callbacks) callback()
    }
    return true
  }
}

function openStdout(): number {
  // Node makes a pipe or a socket non-blocking when `process.stdout` is first used, as it is here.
  if (!process.stdout.isTTY) return 1
  // It leaves a terminal blocking, where Ctrl-S or a stalled SSH connection would then stop the proxy.
  try {
    return openSync('/dev/stdout', constants.O_WRONLY | constants.O_NONBLOCK | constants.O_NOCTTY)
  } catch {
    return 1
  }
}

let shared: Output | undefined

/** One for the process, so that the lines of several proxies never cut into each other. */
export function standardOutput(): Output {
  shared ??= new Output(openStdout())
  return shared
}
