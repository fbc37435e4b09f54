// Preloaded into a proxy, with --expose-gc. At each SIGUSR2 it adds the bytes that are still in use to the file `heap`.
// Resident memory would mostly show when the garbage collector last ran.
import { appendFileSync, writeFileSync } from 'node:fs'

writeFileSync('heap', '')
process.on('SIGUSR2', () => {
  globalThis.gc()
  const { heapUsed, external } = process.memoryUsage()
  appendFileSync('heap', `${heapUsed + external}\n`)
})
