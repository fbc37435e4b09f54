import { constants, PerformanceObserver } from 'node:perf_hooks'
import { runInNewContext } from 'node:vm'
import { expect, onTestFinished, test } from 'vitest'
import { countBuffer } from '../../src/runtime/memory/buffers.ts'

test('buffers bring about collections of the young, and give other contexts no `gc`', async () => {
  const young = []
  const observer = new PerformanceObserver((list) =>
    young.push(...list.getEntries().filter(({ detail }) => detail.kind === constants.NODE_PERFORMANCE_GC_MINOR)),
  )
  observer.observe({ entryTypes: ['gc'] })
  onTestFinished(() => observer.disconnect())

  for (let mebibytes = 0; mebibytes < 80; mebibytes++) countBuffer(2 ** 20)

  // Twenty are asked for, and V8 may make a full collection of one.
  await expect.poll(() => young.length).toBeGreaterThanOrEqual(15)
  expect(runInNewContext('typeof gc')).toBe('undefined')
})
