import { expect, test, vi } from 'vitest'
import { forEachInTurns, TURN_MS } from '../../src/runtime/turns.ts'

test('other work runs between two turns, and not within one', async ({ onTestFinished }) => {
  let now = 0
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now)
  onTestFinished(() => clock.mockRestore())
  const seen = []
  setImmediate(() => seen.push('other'))
  await forEachInTurns([1, 2, 3], (item) => {
    seen.push(item)
    now += TURN_MS / 2
  })
  expect(seen).toEqual([1, 2, 'other', 3])
})
