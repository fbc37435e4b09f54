import { createRequire } from 'node:module'
import type * as prom from 'prom-client'
import { loadSafely } from '../runtime/first-use.ts'

/** Makes metrics that appear in `/metrics`. Each method takes prom-client's options, and returns its metric. */
export interface Metrics {
  counter<Label extends string = string>(options: prom.CounterConfiguration<Label>): prom.Counter<Label>
  gauge<Label extends string = string>(options: prom.GaugeConfiguration<Label>): prom.Gauge<Label>
  histogram<Label extends string = string>(options: prom.HistogramConfiguration<Label>): prom.Histogram<Label>
}

type Kind = 'Counter' | 'Gauge' | 'Histogram'

const COLLECT_MS = 2000
const NAME = /^[a-zA-Z_:][\w:]*$/

/** The metrics that the hooks of one proxy have made. prom-client is loaded for the first. */
export class HookMetrics {
  readonly api: Metrics = {
    counter: (options) => this.#make('Counter', options),
    gauge: (options) => this.#make('Gauge', options),
    histogram: (options) => this.#make('Histogram', options),
  }
  #registry: prom.Registry | undefined

  get names(): string[] {
    return this.#registry?.getMetricsAsArray().map(({ name }) => name) ?? []
  }

  /** In Prometheus' text format. A metric whose `collect` fails or hangs is left out, so that the others still show. */
  async text(onFault: (name: string, error: unknown) => void, leftOut: readonly string[] = []): Promise<string> {
    const names = this.names.filter((name) => !leftOut.includes(name))
    const texts = names.map(async (name) => {
      let timer: NodeJS.Timeout | undefined
      const late = new Promise<never>((_, reject) => {
        timer = setTimeout(() => reject(new Error(`collect took more than ${COLLECT_MS} ms`)), COLLECT_MS)
      })
      try {
        return `${await Promise.race([this.#registry?.getSingleMetricAsString(name), late])}\n`
      } catch (error) {
        onFault(name, error)
        return ''
      } finally {
        clearTimeout(timer)
      }
    })
    return (await Promise.all(texts)).join('\n')
  }

  #make<Metric>(kind: Kind, options: { name: string }): Metric {
    // prom-client's own error names neither the metric nor the rule.
    if (typeof options?.name === 'string' && !NAME.test(options.name)) {
      const name = JSON.stringify(options.name)
      throw new TypeError(`a metric cannot be named ${name}; use letters, digits and _, and do not begin with a digit`)
    }
    const library: typeof prom = loadSafely(() => createRequire(import.meta.url)('prom-client'))
    this.#registry ??= new library.Registry()
    const Made = library[kind] as unknown as new (options: object) => Metric & object
    // The same hook may be listed twice.
    const existing = this.#registry.getSingleMetric(options?.name)
    return existing instanceof Made ? existing : new Made({ ...options, registers: [this.#registry] })
  }
}
