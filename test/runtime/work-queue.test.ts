import { afterEach, beforeEach, expect, test, vi } from 'vitest'
import { NotServedError, WorkQueue } from '../../src/runtime/work-queue.ts'
import { gate } from '../support/gate.ts'

beforeEach(() => void vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] }))
afterEach(() => void vi.useRealTimers())

const timeout = 5000

/** Serves `width` at once and queues the rest. Like most services, it works on even if the asker has gone. */
function service(width, duration) {
  const freeAt = Array(width).fill(0)
  return (signal) =>
    new Promise((resolve, reject) => {
      const now = performance.now()
      const place = freeAt.indexOf(Math.min(...freeAt))
      freeAt[place] = Math.max(freeAt[place], now) + duration()
      setTimeout(resolve, freeAt[place] - now)
      signal.addEventListener('abort', () => reject(signal.reason))
    })
}

/** Offers `rate` tasks a second, in simulated time. Gives how many were served a second, and how long refusals took. */
async function offer(queue, task, { rate, seconds, patience }) {
  let served = 0
  const refusals = []
  for (let tick = 0; tick < seconds * 10; tick++) {
    const began = performance.now()
    const callers = []
    if (patience)
      setTimeout(() => {
        for (const caller of callers) caller.abort('gone')
      }, patience)
    for (let n = 0; n < rate / 10; n++) {
      const caller = patience && new AbortController()
      if (caller) callers.push(caller)
      queue.run(task, { timeout, signal: caller?.signal }).then(
        () => served++,
        () => refusals.push(performance.now() - began),
      )
    }
    await vi.advanceTimersByTimeAsync(100)
  }
  return { perSecond: served / seconds, refusals }
}

function varying(mean) {
  let seed = 1
  return () => {
    seed = (seed * 48271) % 2147483647
    return -Math.log(seed / 2147483647) * mean
  }
}

test.for([
  ['takes all at once', 64, () => 1000, 64],
  ['takes all at once, at a varying pace', 64, varying(800), 80],
  ['is slow', 64, () => 3000, 64 / 3],
  ['takes 4 at once', 4, () => 500, 8],
  ['takes 1 at once', 1, () => 200, 5],
  ['takes 8 at once, at a varying pace', 8, varying(300), 8 / 0.3],
  ['takes all at once, for callers who give up', 64, () => 1000, 64, 2000],
  ['takes 8 at once, for callers who give up', 8, () => 200, 40, 1000],
])('at ten times its capacity, a service that %s stays busy', async ([, width, duration, capacity, patience]) => {
  const load = { rate: capacity * 10, seconds: 30, patience }
  const { perSecond } = await offer(new WorkQueue(64, 10_000), service(width, duration), load)
  expect(perSecond).toBeGreaterThan(capacity * 0.8)
})

test('what cannot finish in time is refused at once', async () => {
  const [queue, task] = [new WorkQueue(8, 10_000), service(8, () => 500)]
  await offer(queue, task, { rate: 160, seconds: 2 })
  const { refusals } = await offer(queue, task, { rate: 160, seconds: 10 })
  expect(refusals.length).toBeGreaterThan(1300)
  expect(Math.max(...refusals)).toBe(0)
})

test.for([
  ['an outage', () => new Promise(() => {})],
  ['a slow spell', () => new Promise((resolve) => setTimeout(resolve, 4000))],
])('it recovers from %s under load', async ([, work]) => {
  const [queue, well] = [new WorkQueue(64, 10_000), service(64, () => 200)]
  const ill = (signal) => Promise.race([work(), new Promise((_, reject) => signal.addEventListener('abort', reject))])
  await offer(queue, well, { rate: 200, seconds: 2 })
  await offer(queue, ill, { rate: 200, seconds: 20 })
  await offer(queue, well, { rate: 200, seconds: 8 })
  expect((await offer(queue, well, { rate: 200, seconds: 3 })).refusals).toEqual([])
})

test('nothing is started for a caller that has left, but a shared task is while one remains', async () => {
  const queue = new WorkQueue(1, 10)
  const { opened, open } = gate()
  const leaving = new AbortController()
  const [lone, shared] = [vi.fn(async () => 'lone'), vi.fn(async () => 'shared')]
  const results = Promise.allSettled([
    queue.run(() => opened, { timeout }),
    queue.run(lone, { timeout, signal: leaving.signal }),
    queue.run(shared, { timeout, key: 'k', signal: leaving.signal }),
    queue.run(shared, { timeout, key: 'k' }),
  ])
  leaving.abort()
  open('first')
  const left = expect.any(NotServedError)
  expect((await results).map(({ value, reason }) => value ?? reason)).toEqual(['first', left, left, 'shared'])
  expect([lone.mock.calls.length, shared.mock.calls.length, vi.getTimerCount()]).toEqual([0, 1, 0])
})

test('background work neither crowds out other work nor starves', async () => {
  const [queue, task] = [new WorkQueue(16, 10_000), service(16, () => 500)]
  let done = 0
  for (let n = 0; n < 1000; n++) void queue.run(task, { timeout, background: true }).then(() => done++)
  expect((await offer(queue, task, { rate: 320, seconds: 20 })).perSecond).toBeGreaterThan(32 * 0.8)
  expect(done).toBeGreaterThan(50)
})

test('a task that throws frees its place', async () => {
  const queue = new WorkQueue(1, 1)
  const [failing, next] = [queue.run(() => JSON.parse('{'), { timeout }), queue.run(async () => 'next', { timeout })]
  await expect(failing).rejects.toThrow(SyntaxError)
  expect(await next).toBe('next')
})
