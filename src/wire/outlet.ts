import { EMPTY } from './encode.ts'
import type { Frame } from './framer.ts'

// Below this, a loop beats the view that a native copy has to allocate.
const SHORT_COPY = 48
// From this size on, a run is worth a buffer of its own in the write.
const LONG_RUN = 4096

/** Returns the offset in `target` after the copy. */
export function copyBytes(source: Buffer, start: number, end: number, target: Buffer, offset: number): number {
  const count = end - start
  if (count > SHORT_COPY) target.set(new Uint8Array(source.buffer, source.byteOffset + start, count), offset)
  else for (let index = 0; index < count; index++) target[offset + index] = source[start + index] as number
  return offset + count
}

/**
 * Collects what goes to one peer, for one write. Untouched frames that lie side by side leave as one slice of the chunk
 * that they came in; the rest is gathered in a batch. Every buffer that it hands out holds whole packets.
 */
export class Outlet {
  batch: Buffer = EMPTY
  #batchStart = 0
  #batchEnd = 0
  #run: Buffer = EMPTY
  #runStart = 0
  #runEnd = 0
  #parts: Buffer[] | undefined

  forward({ buffer, start, end }: Frame): void {
    if (buffer !== this.#run || start !== this.#runEnd) {
      if (this.#run !== EMPTY) this.#closeRun(buffer.length - end)
      this.#run = buffer
      this.#runStart = start
    }
    this.#runEnd = end
  }

  add(packet: Buffer): void {
    this.forward({ buffer: packet, start: 0, body: 0, end: packet.length })
  }

  /** Makes room for a packet in `batch`, and returns its offset. `upcoming` is a guess of the bytes that will follow. */
  reserve(size: number, upcoming: number): number {
    if (this.#run !== EMPTY) this.#closeRun(size + upcoming)
    return this.#grow(size, upcoming)
  }

  /** All that was collected since the last call, in order. */
  take(): Buffer[] | undefined {
    this.#closeBatch()
    if (this.#run !== EMPTY) this.#push(this.#run, this.#runStart, this.#runEnd)
    const parts = this.#parts
    this.#parts = undefined
    this.#run = this.batch = EMPTY
    this.#batchStart = this.#batchEnd = 0
    return parts
  }

  #closeRun(upcoming: number): void {
    const size = this.#runEnd - this.#runStart
    if (size < LONG_RUN) {
      const offset = this.#grow(size, upcoming)
      copyBytes(this.#run, this.#runStart, this.#runEnd, this.batch, offset)
    } else {
      this.#closeBatch()
      this.#push(this.#run, this.#runStart, this.#runEnd)
    }
    this.#run = EMPTY
  }

  #grow(size: number, upcoming: number): number {
    if (this.#batchEnd + size > this.batch.length) {
      this.#closeBatch()
      const full = this.batch.length
      this.batch = Buffer.allocUnsafe(size + Math.max(upcoming + (upcoming >> 2), Math.min(2 * full, LONG_RUN)))
      this.#batchStart = this.#batchEnd = 0
    }
    this.#batchEnd += size
    return this.#batchEnd - size
  }

  #closeBatch(): void {
    if (this.#batchEnd > this.#batchStart) this.#push(this.batch, this.#batchStart, this.#batchEnd)
    this.#batchStart = this.#batchEnd
  }

  #push(buffer: Buffer, start: number, end: number): void {
    let part = end - start === buffer.length ? buffer : buffer.subarray(start, end)
    // A socket that lags counts only the bytes of a sliver, and would keep the whole of its buffer alive.
    if (buffer.length > LONG_RUN && part.length * 8 < buffer.length) part = Buffer.from(part)
    if (this.#parts) this.#parts.push(part)
    else this.#parts = [part]
  }
}
