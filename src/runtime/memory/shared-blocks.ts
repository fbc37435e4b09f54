import { crc32 } from 'node:zlib'
import { countBuffer } from './buffers.ts'

export const BLOCK_SIZE = 32 * 1024

export interface Block {
  readonly bytes: Buffer
  readonly checksum: number
  users: number
}

const blocks = new Map<number, Block>()

export const sharedBytes = (): number => blocks.size * BLOCK_SIZE

/** A copy of the bytes, which all who ask for the same bytes share until each has released it. */
export function shareBlock(bytes: Buffer): Block {
  const checksum = crc32(bytes)
  const known = blocks.get(checksum)
  if (known?.bytes.equals(bytes)) {
    known.users++
    return known
  }
  const block = { bytes: Buffer.allocUnsafeSlow(bytes.length), checksum, users: 1 }
  bytes.copy(block.bytes)
  countBuffer(bytes.length)
  if (!known) blocks.set(checksum, block)
  return block
}

export function releaseBlock(block: Block): void {
  if (--block.users === 0 && blocks.get(block.checksum) === block) blocks.delete(block.checksum)
}
