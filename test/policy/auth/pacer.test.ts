import { setImmediate } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { Pacer } from '../../../src/policy/auth/pacer.ts'

test('a crowd goes on in order, a few to each turn', async () => {
  const pacer = new Pacer()
  const passed = []
  const all = Array.from({ length: 100 }, (_, index) => index)
  for (const index of all) void pacer.next().then(() => passed.push(index))
  while (passed.length === 0) await setImmediate()
  expect(passed.length).toBeLessThanOrEqual(64)
  await pacer.next()
  expect(passed).toEqual(all)
})
