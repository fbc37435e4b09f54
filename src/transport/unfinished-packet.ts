import { BLOCK_SIZE, type Block, releaseBlock, shareBlock, sharedBytes } from '../runtime/memory/shared-blocks.ts'

/** Beyond this, the packets evidently differ, and sharing would only let more of them into memory. */
const MOST_SHARED = 48 * 2 ** 20
/** Each costs memory of its own, however small it is. */
const MOST_CHUNKS = 2048

/**
 * The middle of a large packet, kept from the framer until its end comes. If its link falls silent, it is stored once for
 * all links that are stuck in the same message.
 */
export class UnfinishedPacket {
  #missing: number
  readonly #parts: (Block | { readonly bytes: Buffer })[] = []
  #chunks: Buffer[] = []

  constructor(missing: number) {
    this.#missing = missing
  }

  /** Returns false, and keeps nothing, for the chunk that ends the packet, or for one too many. */
  add(chunk: Buffer): boolean {
    if (chunk.length >= this.#missing || this.#chunks.length === MOST_CHUNKS) return false
    this.#missing -= chunk.length
    this.#chunks.push(chunk)
    return true
  }

  /** Cuts from the packet's end, as a large write does. Returns false if there is no room. */
  share(): boolean {
    if (sharedBytes() > MOST_SHARED) return false
    const bytes = Buffer.concat(this.#chunks)
    let start = Math.min(bytes.length, (bytes.length + this.#missing) % BLOCK_SIZE)
    if (start > 0) this.#parts.push({ bytes: Buffer.from(bytes.subarray(0, start)) })
    for (; start + BLOCK_SIZE <= bytes.length; start += BLOCK_SIZE)
      this.#parts.push(shareBlock(bytes.subarray(start, start + BLOCK_SIZE)))
    this.#chunks = [Buffer.from(bytes.subarray(start))]
    return true
  }

  /** Gives up all that it kept, in order. To be called once. */
  take(): Buffer[] {
    for (const part of this.#parts) if ('users' in part) releaseBlock(part)
    return this.#parts.map(({ bytes }) => bytes).concat(this.#chunks)
  }
}
