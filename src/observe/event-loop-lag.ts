import { type IntervalHistogram, monitorEventLoopDelay } from 'node:perf_hooks'
import { Gauge, type Registry } from 'prom-client'

/** In milliseconds. Coarse, since the usual 10 would wake an idle proxy 100 times a second. */
const INTERVAL = 100

/** Node records the time between two samples, of which only what exceeds the interval is lag. */
const beyondInterval = (nanoseconds: number): number => Math.max(nanoseconds - INTERVAL * 1e6, 0)

const STATISTICS: [name: string, help: string, read: (histogram: IntervalHistogram) => number][] = [
  ['min', 'The minimum', ({ min }) => beyondInterval(min)],
  ['max', 'The maximum', ({ max }) => beyondInterval(max)],
  ['mean', 'The mean', ({ mean }) => beyondInterval(mean)],
  ['stddev', 'The standard deviation', ({ stddev }) => stddev],
  ['p50', 'The 50th percentile', (histogram) => beyondInterval(histogram.percentile(50))],
  ['p90', 'The 90th percentile', (histogram) => beyondInterval(histogram.percentile(90))],
  ['p99', 'The 99th percentile', (histogram) => beyondInterval(histogram.percentile(99))],
]

/** Replaces prom-client's statistics of the event loop's lag, which count the sampling interval as lag. */
export function replaceLagMetrics(registry: Registry): void {
  const histogram = monitorEventLoopDelay({ resolution: INTERVAL })
  histogram.enable()
  const gauges = STATISTICS.map(([statistic, help, read], index) => {
    const name = `mproxy_nodejs_eventloop_lag_${statistic}_seconds`
    registry.removeSingleMetric(name)
    const about = { name, help: `${help} of the event loop's delays since the last scrape.`, registers: [registry] }
    // The first sets all, since reading empties the histogram.
    return { gauge: new Gauge(index === 0 ? { ...about, collect } : about), read }
  })

  function collect(): void {
    for (const { gauge, read } of gauges) gauge.set(histogram.count === 0 ? 0 : read(histogram) / 1e9)
    histogram.reset()
  }
}
