// Loaded into the proxy's process ahead of the command. It answers each message with what the process holds.
import { createHook } from 'node:async_hooks'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { getHeapCodeStatistics } from 'node:v8'

// Not `getActiveResourcesInfo`, which leaves out the timers that do not keep the process alive.
const timers = new Set()
createHook({ init: (id, type) => type === 'Timeout' && timers.add(id), destroy: (id) => timers.delete(id) }).enable()

process.on('message', async () => {
  // Buffers are freed a turn after the collection that finds them.
  globalThis.gc()
  await nextTurn()
  globalThis.gc()
  const { heapUsed, external } = process.memoryUsage()
  // Compiled code grows for as long as functions become hot, and is no leak.
  const code = getHeapCodeStatistics()
  process.send({
    memory: heapUsed + external - code.code_and_metadata_size - code.bytecode_and_metadata_size,
    timers: timers.size,
  })
})
process.on('disconnect', () => process.exit(1))
