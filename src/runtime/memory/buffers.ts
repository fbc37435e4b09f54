// Each read leaves a buffer behind, and so does each packet that spans reads. Left to V8 and glibc, freeing large ones costs
// more than relaying them.
import { collectYoung } from './collector.ts'

/**
 * V8 counts dead buffers against its old generation, which may have only 8 MiB to spare, yet lets 32 MiB of them gather
 * before it collects the young. So it would mark the whole heap for every 32 MiB that is relayed.
 */
const COLLECT_AFTER = 4 * 2 ** 20

// The largest block that glibc lets move its thresholds is 32 MiB.
const BLOCK = 31 * 2 ** 20

let uncollected = 0
let keepsFreedMemory = false

/**
 * glibc hands what a collection frees back to the kernel, and the next reads fault each page in again. Once it has freed one
 * large block, it keeps up to twice its size (mallopt(3), the dynamic M_MMAP_THRESHOLD). The block is never touched, so it
 * takes no memory itself, and other allocators ignore it.
 */
function keepFreedMemory(): void {
  keepsFreedMemory = true
  Buffer.allocUnsafeSlow(BLOCK)
}

export function countBuffer(size: number): void {
  uncollected += size
  if (uncollected < COLLECT_AFTER) return
  uncollected = 0
  if (!keepsFreedMemory) keepFreedMemory()
  collectYoung()
}
