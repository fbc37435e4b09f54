import { expect, onTestFinished, test, vi } from 'vitest'
import stats from '../../../hooks/stats.ts'
import { kitWith } from '../../library/kit.ts'

test('each tenant gets its own figures, which no device can forge, until it has no clients', async () => {
  vi.useFakeTimers()
  onTestFinished(() => vi.useRealTimers())
  const kit = await kitWith({ module: stats, options: { seconds: 10 } }, { tenants: {} })
  const report = async () => {
    kit.published.length = 0
    vi.advanceTimersByTime(10_000)
    await kit.settle()
    return Object.fromEntries(kit.published.map(({ topic, text }) => [topic, JSON.parse(text)]))
  }
  const [acme, other] = [await kit.connect({ username: 'acme', version: 4 }), await kit.connect({ username: 'other' })]
  await acme.publish('a', 'xyz', { qos: 0 })
  expect((await other.publish('stats/proxy', '{}')).allowed).toBe(false)
  await other.disconnect()
  expect(await report()).toEqual({
    'tenants/acme/stats/proxy': { clients: 1, messages: 1, bytes: 8 },
    'tenants/other/stats/proxy': { clients: 0, messages: 0, bytes: 0 },
  })
  expect(await report()).toEqual({ 'tenants/acme/stats/proxy': { clients: 1, messages: 0, bytes: 0 } })
  await kit.close()
  expect(await report()).toEqual({})
})
