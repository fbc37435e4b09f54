import { expect, onTestFinished, test, vi } from 'vitest'
import { Budget } from '../../src/runtime/memory/budget.ts'
import { releaseBlock, shareBlock } from '../../src/runtime/memory/shared-blocks.ts'

const claimant = () => ({ progress: 0, waiting: false, deferred: false, granted: vi.fn(), stillWaiting() {} })
const granted = (...claimants) => claimants.map((one) => one.granted.mock.calls.length)

test('reservations are made in order, and one that is larger than the budget goes alone', () => {
  const budget = new Budget(100, 1000)
  const [first, huge, small, gone] = [claimant(), claimant(), claimant(), claimant()]
  expect(budget.reserve(first, 60)).toBe(true)
  expect([budget.reserve(gone, 50), budget.reserve(huge, 500), budget.reserve(small, 1)]).toEqual([false, false, false])
  budget.release(gone)
  budget.release(first)
  expect(granted(gone, huge, small)).toEqual([0, 1, 0])
  budget.release(huge)
  expect([granted(small), budget.exhausted]).toEqual([[1], false])
})

test('only a slow holder loses its reservation, and no timer is left', () => {
  vi.useFakeTimers()
  onTestFinished(() => void vi.useRealTimers())
  const budget = new Budget(240, 100)
  const [fast, slow, heldUp, next, last] = Array.from({ length: 5 }, claimant)
  for (const one of [fast, slow, heldUp, next, last]) budget.reserve(one, 80)
  heldUp.waiting = true
  for (let check = 0; check < 2; check++) {
    expect(granted(next)).toEqual([0])
    fast.progress += 10
    slow.progress += 9
    vi.advanceTimersByTime(100)
  }
  expect(granted(next, last)).toEqual([1, 0])
  budget.release(slow)
  expect(granted(last)).toEqual([0])
  budget.release(fast)
  expect([granted(last), vi.getTimerCount()]).toEqual([[1], 0])
})

test('a holder is not slow while the process is too busy to read it', () => {
  vi.useFakeTimers()
  onTestFinished(() => void vi.useRealTimers())
  const budget = new Budget(80, 100)
  const [holder, next] = [claimant(), claimant()]
  for (const one of [holder, next]) budget.reserve(one, 80)
  vi.advanceTimersByTime(100)
  holder.deferred = true
  vi.advanceTimersByTime(100)
  expect(granted(next)).toEqual([0])
  vi.advanceTimersByTime(100)
  expect(granted(next)).toEqual([1])
})

test('equal bytes share a block until its last user has released it', () => {
  const [first, second] = [shareBlock(Buffer.from('same')), shareBlock(Buffer.from('same'))]
  expect(second).toBe(first)
  releaseBlock(first)
  expect(shareBlock(Buffer.from('same'))).toBe(first)
  releaseBlock(first)
  releaseBlock(first)
  expect(shareBlock(Buffer.from('same'))).not.toBe(first)
})

test('different bytes with one checksum stay apart', () => {
  const [first, second] = ['plumless', 'buckeroo'].map((text) => shareBlock(Buffer.from(text)))
  expect(first.checksum).toBe(second.checksum)
  expect([String(first.bytes), String(second.bytes)]).toEqual(['plumless', 'buckeroo'])
})
