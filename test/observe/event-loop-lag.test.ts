import { Registry } from 'prom-client'
import { expect, test, vi } from 'vitest'
import { replaceLagMetrics } from '../../src/observe/event-loop-lag.ts'

const histogram = vi.hoisted(() => ({}))
vi.mock('node:perf_hooks', async (original) => {
  const hooks = await original()
  histogram.samples = Object.assign(hooks.createHistogram(), { enable() {} })
  return { ...hooks, monitorEventLoopDelay: () => histogram.samples }
})

test('the lag is what exceeds the sampling interval, and 0 without a sample', async () => {
  const registry = new Registry()
  replaceLagMetrics(registry)
  const scrape = async (...milliseconds) => {
    for (const each of milliseconds) histogram.samples.record(each * 1e6)
    const metrics = await registry.getMetricsAsJSON()
    return Object.fromEntries(
      metrics.map(({ name, values }) => [name.split('_')[4], Math.round(values[0].value * 100)]),
    )
  }
  const none = { min: 0, max: 0, mean: 0, stddev: 0, p50: 0, p90: 0, p99: 0 }
  expect(await scrape(99, 100, 101)).toEqual(none)
  expect(await scrape(100, 100, 400)).toEqual({ min: 0, max: 30, mean: 10, stddev: 14, p50: 0, p90: 30, p99: 30 })
  expect(await scrape()).toEqual(none)
})
