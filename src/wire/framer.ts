import { EMPTY } from './encode.ts'
import { LARGEST_PACKET, malformed, packetName, Reason, WireError } from './protocol.ts'

/** One whole packet, where it lies. Its fixed header is at `start`, and what follows that at `body`. */
export interface Frame {
  readonly buffer: Buffer
  readonly start: number
  readonly body: number
  readonly end: number
}

export const firstByte = (frame: Frame): number => frame.buffer[frame.start] as number
export const bytesOf = ({ buffer, start, end }: Frame): Buffer => buffer.subarray(start, end)

const LONGEST_HEADER = 5
// What a queued chunk costs beyond its bytes, so that a dribble of one-byte reads is bounded too.
const CHUNK_OVERHEAD = 256
const GROWTH = 4
/** Thousands of connections may each hold this much of a large frame while they wait to read on, so it gets no spare room. */
const BEGINNING = 96 * 1024

/**
 * Cuts a byte stream into frames. After `next()` returns true, the framer itself is the current frame. A frame that lies
 * within one chunk is not copied.
 */
export class Framer implements Frame {
  buffer: Buffer = EMPTY
  start = 0
  body = 0
  end = 0
  /** A larger packet is refused from its header. */
  limit = LARGEST_PACKET

  #chunk: Buffer = EMPTY
  #at = 0
  #queue: Buffer[] | undefined
  #queued = 0
  /** The beginning of a frame that spans chunks. */
  #partial: Buffer = EMPTY
  #have = 0
  #headerSize = 0
  /** Of the frame being read; 0 until its header is whole. */
  #size = 0
  readonly #allocated: ((bytes: number) => void) | undefined

  /** `allocated` is told of each buffer in which it puts a frame together. */
  constructor(allocated?: (bytes: number) => void) {
    this.#allocated = allocated
  }

  push(chunk: Buffer): void {
    if (chunk.length === 0) return
    if (this.#at === this.#chunk.length && this.#queued === 0) {
      this.#chunk = chunk
      this.#at = 0
    } else {
      this.#queue ??= []
      this.#queue.push(chunk)
      this.#queued += chunk.length + CHUNK_OVERHEAD
    }
  }

  /** Roughly the memory of what was pushed and has not been looked at. */
  get backlog(): number {
    return this.#chunk.length - this.#at + this.#queued
  }

  get midFrame(): boolean {
    return this.#have > 0
  }

  /** The first byte of the next frame, if it has arrived. */
  peek(): number | undefined {
    if (this.#have > 0) return this.#partial[0]
    return this.#hasBytes() ? this.#chunk[this.#at] : undefined
  }

  next(): boolean {
    while (this.#hasBytes()) {
      if (this.#have === 0 ? this.#scan() : this.#gather()) return true
    }
    // An idle connection must not keep its last read alive.
    this.buffer = this.#chunk = EMPTY
    this.#at = 0
    return false
  }

  /** A framer of its own for what this one has yet to read. */
  fork(): Framer {
    const ahead = new Framer()
    ahead.limit = this.limit
    ahead.push(this.#partial.subarray(0, this.#have))
    ahead.push(this.#chunk.subarray(this.#at))
    for (const chunk of this.#queue ?? []) ahead.push(chunk)
    return ahead
  }

  /** The first byte of each whole frame in the backlog, which stays as it is. It stops at a malformed header. */
  *upcoming(): Generator<number> {
    const ahead = this.fork()
    try {
      while (ahead.next()) yield firstByte(ahead)
    } catch (error) {
      if (!(error instanceof WireError)) throw error
    }
  }

  clear(): void {
    this.#chunk = this.#partial = EMPTY
    this.#at = this.#have = this.#queued = 0
    this.#queue = undefined
  }

  #hasBytes(): boolean {
    while (this.#at === this.#chunk.length) {
      const chunk = this.#queue?.shift()
      if (!chunk) return false
      this.#queued -= chunk.length + CHUNK_OVERHEAD
      this.#chunk = chunk
      this.#at = 0
    }
    return true
  }

  #scan(): boolean {
    const chunk = this.#chunk
    const start = this.#at
    this.#readHeader(chunk, start, chunk.length)
    if (this.#size === 0 || start + this.#size > chunk.length) {
      this.#keep(chunk.length - start)
      return false
    }
    this.#at += this.#size
    return this.#found(chunk, start)
  }

  #gather(): boolean {
    const available = this.#chunk.length - this.#at
    this.#keep(this.#size === 0 ? 1 : Math.min(available, this.#size - this.#have))
    if (this.#size === 0) this.#readHeader(this.#partial, 0, this.#have)
    if (this.#have !== this.#size) return false
    const whole = this.#partial
    this.#partial = EMPTY
    this.#have = 0
    return this.#found(whole, 0)
  }

  #found(buffer: Buffer, start: number): true {
    this.buffer = buffer
    this.start = start
    this.body = start + this.#headerSize
    this.end = start + this.#size
    return true
  }

  #readHeader(buffer: Buffer, start: number, end: number): void {
    this.#size = 0
    let length = 0
    for (let at = start + 1, shift = 0; at < end; shift += 7) {
      const byte = buffer[at++] as number
      length |= (byte & 0x7f) << shift
      if (byte < 0x80) {
        this.#headerSize = at - start
        this.#size = at - start + length
        if (this.#size > this.limit) throw tooLarge(buffer[start] as number, this.#size, this.limit)
        return
      }
      if (at - start === LONGEST_HEADER) throw malformed('the remaining length takes more than four bytes')
    }
  }

  // The buffer grows with what has arrived, not with what the header promises, and by a factor, so copying stays linear.
  #keep(count: number): void {
    const needed = this.#have + count
    if (needed > this.#partial.length) {
      const grown = Buffer.allocUnsafe(this.#size === 0 ? LONGEST_HEADER : this.#roomFor(needed))
      this.#partial.copy(grown, 0, 0, this.#have)
      this.#partial = grown
      this.#allocated?.(grown.length)
    }
    this.#chunk.copy(this.#partial, this.#have, this.#at, this.#at + count)
    this.#have = needed
    this.#at += count
  }

  #roomFor(needed: number): number {
    const mayWait = this.#size > BEGINNING && needed <= BEGINNING
    if (mayWait) return Math.min(this.#size, Math.max(needed, this.#have + (this.#have >> 1)))
    // A buffer for most of the frame would only have to be copied once more.
    return needed * GROWTH > this.#size / 2 ? this.#size : needed * GROWTH
  }
}

function tooLarge(first: number, size: number, limit: number): WireError {
  const name = packetName(first >> 4).toUpperCase()
  return new WireError(Reason.tooLarge, `a ${name} of ${size} bytes is over the limit of ${limit}`)
}

/** The frame of a buffer that holds exactly one packet. */
export function frameOf(packet: Buffer): Frame {
  const framer = new Framer()
  framer.push(packet)
  if (!framer.next() || framer.end !== packet.length) throw malformed('the bytes are not one whole packet')
  return framer
}
