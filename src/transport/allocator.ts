// The largest block that glibc lets move its thresholds is 32 MiB.
const BLOCK = 31 * 2 ** 20

let settled = false

/**
 * For a process that has begun to relay large reads. V8 frees their buffers some 30 MiB at a time, glibc hands that memory
 * back to the kernel, and the next reads fault each page in again, which doubles their cost. Once glibc has freed one large
 * block, it keeps up to twice its size (mallopt(3), the dynamic M_MMAP_THRESHOLD). The block is never touched, so it takes no
 * memory itself, and other allocators ignore it.
 */
export function keepFreedMemory(): void {
  if (settled) return
  settled = true
  Buffer.allocUnsafeSlow(BLOCK)
}
