/** V8 starts to mark the heap once buffers have grown by 64 MiB. */
const BLOCK = 65 * 2 ** 20

/**
 * Has V8 start a full collection, which it does in small steps; `gc()` would stop everything until it is done. The block is
 * never touched, so it takes no memory itself.
 */
export function startMajorCollection(): void {
  Buffer.allocUnsafeSlow(BLOCK)
}
