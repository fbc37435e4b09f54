import { afterEach, beforeEach, expect, test, vi } from 'vitest'
import { limitsWith, stream } from './hook-alone.ts'

beforeEach(() => vi.useFakeTimers())
afterEach(() => vi.useRealTimers())

test('without limits there is no hook, and without rates none per message', () => {
  expect(limitsWith({ client: {}, tenant: { connections: 1 } }).hook).toBeUndefined()
  expect(limitsWith({ maxConnections: 1 }).hook.authPublish).toBeUndefined()
})

test('a second’s worth passes at once, the rest one by one, and idling earns no more than that', async () => {
  const rig = limitsWith({ client: { messagesPerSecond: 4 } })
  const client = rig.client()
  for (let round = 0; round < 2; round++) {
    const times = stream(rig, client, 7)
    expect(times).toHaveLength(4)
    await vi.advanceTimersByTimeAsync(60_000)
    expect(times).toEqual([0, 0, 0, 0, 250, 500, 750])
  }
})

test.for([
  [{ messagesPerSecond: 0.1 }, 10, [0, 10_000, 20_000]],
  [{ bytesPerSecond: 1000 }, 500, [0, 0, 500, 1000]],
  [{ bytesPerSecond: 1000 }, 3000, [2000, 5000]],
  [{ bytesPerSecond: 1000, messagesPerSecond: 1 }, 500, [0, 1000, 2000]],
  [{ bytesPerSecond: 1000, messagesPerSecond: 100 }, 1000, [0, 1000, 2000]],
])('%j paces messages of %i bytes', async ([client, size, expected]) => {
  const rig = limitsWith({ client })
  const times = stream(rig, rig.client(), expected.length, size)
  await vi.advanceTimersByTimeAsync(60_000)
  expect(times).toEqual(expected)
})

test('a rate finer than the timers still holds', async () => {
  const rig = limitsWith({ client: { messagesPerSecond: 10_000 } })
  const times = stream(rig, rig.client(), 12_000)
  await vi.advanceTimersByTimeAsync(100)
  expect(times).toHaveLength(11_000)
})

test('a will is not counted', () => {
  const rig = limitsWith({ client: { bytesPerSecond: 10 } })
  const client = rig.client()
  expect([rig.hook.authPublish(client, { size: 99, will: true }), stream(rig, client, 1)]).toEqual([undefined, [0]])
})

test('a tenant’s clients take turns at its rate, and slow no one else', async () => {
  const rig = limitsWith({ tenant: { messagesPerSecond: 2 } })
  const times = ['a', 'a', 'b', undefined].map((tenant) => stream(rig, rig.client({ tenant }), 4))
  await vi.advanceTimersByTimeAsync(60_000)
  expect(times).toEqual([
    [0, 0, 500, 1500],
    [1000, 2000, 2500, 3000],
    [0, 0, 500, 1000],
    [0, 0, 0, 0],
  ])
})

test('a huge message does not hold up its tenant, and leaves no debt when its client goes', async () => {
  const rig = limitsWith({ tenant: { bytesPerSecond: 1000 } })
  const [hog, other] = [rig.client({ tenant: 'a' }), rig.client({ tenant: 'a' })]
  stream(rig, hog, 1, 16_000_000)
  const meanwhile = stream(rig, other, 2, 50)
  await vi.advanceTimersByTimeAsync(5000)
  rig.end(hog)
  const after = stream(rig, other, 2, 50)
  await vi.advanceTimersByTimeAsync(60_000)
  expect([meanwhile, after, vi.getTimerCount()]).toEqual([[100, 200], [50, 100], 0])
})

test('neither reconnecting nor a reload earns a tenant a new burst', async () => {
  const settings = { tenant: { messagesPerSecond: 2 } }
  const rig = limitsWith(settings)
  const first = rig.client({ tenant: 'a' })
  stream(rig, first, 2)
  rig.end(first)
  rig.reload(settings)
  const times = stream(rig, rig.client({ tenant: 'a' }), 1)
  await vi.advanceTimersByTimeAsync(500)
  expect(times).toEqual([500])
})

test.for(['client', 'tenant'])(
  'a reload adds, changes and removes a %s rate, for a waiting message too',
  async (key) => {
    const rig = limitsWith({})
    const client = rig.client({ tenant: 'a' })
    rig.reload({ [key]: { messagesPerSecond: 0.001 } })
    const times = stream(rig, client, 4)
    rig.reload({ [key]: { messagesPerSecond: 1 } })
    await vi.advanceTimersByTimeAsync(1200)
    rig.reload({})
    await vi.advanceTimersByTimeAsync(0)
    expect(times).toEqual([0, 1000, 1200, 1200])
  },
)

test('its timers keep no process alive', () => {
  const timers = vi.spyOn(globalThis, 'setTimeout')
  const rig = limitsWith({ tenant: { messagesPerSecond: 1 } })
  stream(rig, rig.client({ tenant: 'a' }), 2)
  expect(timers.mock.results.map(({ value }) => value.hasRef())).toEqual([false, false])
  timers.mockRestore()
})

test('a connection that its successor waits for passes on credit, which the successor pays', async () => {
  const rig = limitsWith({ client: { messagesPerSecond: 10 } })
  const [old, next] = [rig.client(), rig.client()]
  const times = stream(rig, old, 70)
  rig.hook.onTakeover(old, next)
  await vi.advanceTimersByTimeAsync(1000)
  expect([times.length, times.at(-1)]).toEqual([70, 1000])
  rig.end(old)
  rig.hook.onConnect(next)
  const later = stream(rig, next, 1)
  await vi.advanceTimersByTimeAsync(10_000)
  expect(later[0]).toBeGreaterThanOrEqual(5000)
  expect(later[0]).toBeLessThanOrEqual(5100)
})

test('a successor that never connects leaves the debt, and the rate, with the old connection', async () => {
  const rig = limitsWith({ tenant: { messagesPerSecond: 10 } })
  const [old, next] = [rig.client({ tenant: 't' }), rig.client({ tenant: 't' })]
  stream(rig, old, 70)
  rig.hook.onTakeover(old, next)
  await vi.advanceTimersByTimeAsync(1000)
  rig.end(next)
  const later = stream(rig, old, 1)
  await vi.advanceTimersByTimeAsync(10_000)
  expect(later[0]).toBeGreaterThanOrEqual(5000)
})

test('with a message rate, filters beyond maxSubscriptions are paced, and cost no message', async () => {
  const rig = limitsWith({ client: { messagesPerSecond: 1 }, maxSubscriptions: 500 })
  const client = rig.client()
  const waits = Array.from({ length: 501 }, () => rig.hook.authSubscribe(client))
  expect(waits.map((wait) => wait !== undefined).indexOf(true)).toBe(500)
  expect(stream(rig, client, 1)).toEqual([0])
})
