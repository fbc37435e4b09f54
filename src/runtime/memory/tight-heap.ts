import { setFlagsFromString } from 'node:v8'

/**
 * V8 lets a busy heap grow to four times what is alive in it before it collects. For a command that is to read any
 * recording in little memory; never for the proxy, whose process may be somebody else's. Call it before
 * anything heavy is loaded: it takes effect at the next collection.
 */
export function keepHeapTight(): void {
  setFlagsFromString('--heap-growing-percent=30')
}
