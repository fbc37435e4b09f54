import { Socket } from 'node:net'
import { BLOCK_SIZE, type Block, releaseBlock, shareBlock } from '../runtime/memory/shared-blocks.ts'
import { bulkTurnOver, deferBulk } from './bulk-turn.ts'

export const LARGE_WRITE = 64 * 1024
/** With more than this waiting in all large writes together, further ones share their bytes, and reads are kept small. */
export const MOST_UNSENT = 16 * 2 ** 20
const PLAIN_PIECE = 2 ** 20
/** TLS encrypts all of a write at once, into a buffer that the connection then keeps. */
const TLS_PIECE = BLOCK_SIZE

export type Done = (error?: Error | null) => void
type Part = Block | { readonly bytes: Buffer }

let unsent = 0

export const writesLag = (): boolean => unsent > MOST_UNSENT

const whole = (bytes: Buffer): Part[] => [{ bytes }]

/** Cuts from the end, since the copies of a message differ in their headers and agree in their payload. */
function shared(buffer: Buffer): Part[] {
  if (buffer.length < BLOCK_SIZE) return [{ bytes: buffer }]
  const parts: Part[] = []
  for (let start = 0, end = buffer.length % BLOCK_SIZE || BLOCK_SIZE; start < buffer.length; end += BLOCK_SIZE) {
    parts.push(shareBlock(buffer.subarray(start, end)))
    start = end
  }
  return parts
}

/**
 * Hands buffers to a socket piece by piece, below its stream, which sees one write. A message that waits for a thousand slow
 * subscribers is then in memory once.
 */
export class LargeWrite {
  readonly #socket: Socket
  readonly #done: Done
  /** The next to leave is the last. */
  readonly #parts: Part[]
  #size = 0

  constructor(socket: Socket, buffers: Buffer[], done: Done) {
    this.#socket = socket
    this.#done = done
    this.#parts = buffers.flatMap(writesLag() ? shared : whole).reverse()
    for (const buffer of buffers) this.#size += buffer.length
    unsent += this.#size
  }

  send(): void {
    const chunks: { chunk: Buffer; encoding: BufferEncoding }[] = []
    const leaving: Part[] = []
    let room = 'encrypted' in this.#socket ? TLS_PIECE : PLAIN_PIECE
    while (room > 0) {
      const part = this.#parts.pop()
      if (!part) break
      let chunk = part.bytes
      if (chunk.length > room && !('users' in part)) {
        this.#parts.push({ bytes: chunk.subarray(room) })
        chunk = chunk.subarray(0, room)
      }
      leaving.push(part)
      chunks.push({ chunk, encoding: 'buffer' as BufferEncoding })
      room -= chunk.length
    }
    Socket.prototype._writev?.call(this.#socket, chunks, (error) => this.#sent(leaving, error))
  }

  #sent(parts: Part[], error: Error | null | undefined): void {
    for (const part of error ? parts.concat(this.#parts) : parts) if ('users' in part) releaseBlock(part)
    if (error || this.#parts.length === 0) {
      // Only now, since a buffer stays in memory until its last piece has left.
      unsent -= this.#size
      this.#done(error)
    } else if (bulkTurnOver()) deferBulk(() => this.send())
    else this.send()
  }
}
