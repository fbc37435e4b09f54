import type { Logger } from 'pino'
import { Counter, collectDefaultMetrics, Gauge, type Metric, Registry } from 'prom-client'
import { ConfigError } from '../config/problem.ts'
import { FoldedLog } from '../runtime/folded-log.ts'
import type { TransportStats } from '../transport/stats.ts'
import { PACKET_NAMES } from '../wire/protocol.ts'
import { type Counts, type Table, WAIT_BUCKETS } from './counts.ts'
import { replaceLagMetrics } from './event-loop-lag.ts'
import type { HookMetrics } from './hook-metrics.ts'
import { ownTenantMetrics, tenantMetrics } from './tenant-metrics.ts'
import type { Usage } from './usage.ts'

export interface MetricSources {
  counts: Counts
  transport: TransportStats
  droppedLogLines(): number
  usage: Usage
  /** How many tenants get a label of their own. */
  labelledTenants(): number
  hooks: HookMetrics
  log: Logger
}

/** `public` has nothing that names a tenant, or that a hook has made. */
export type MetricsView = 'all' | 'public' | { tenant: string }

type Sample = [labels: Record<string, string>, value: number]
type Read = () => number | Sample[]

let processRegistry: Registry | undefined

/** One for all proxies of a process: prom-client's monitors of the event loop and the collector cannot be stopped. */
function processMetrics(): Registry {
  if (!processRegistry) {
    processRegistry = new Registry()
    // Its monitor of the event loop is not used, and should not wake an idle proxy.
    collectDefaultMetrics({ register: processRegistry, prefix: 'mproxy_', eventLoopMonitoringPrecision: 3_600_000 })
    replaceLagMetrics(processRegistry)
    // These list every socket at each scrape.
    for (const kind of ['handles', 'requests', 'resources']) {
      for (const suffix of ['', '_total']) processRegistry.removeSingleMetric(`mproxy_nodejs_active_${kind}${suffix}`)
    }
  }
  return processRegistry
}

function* waitSamples(name: string, { hookWaits }: Counts) {
  for (const [hook, phase, { buckets, seconds }] of hookWaits) {
    let count = 0
    for (const [index, calls] of buckets.entries()) {
      count += calls
      yield { metricName: `${name}_bucket`, labels: { hook, phase, le: WAIT_BUCKETS[index] ?? '+Inf' }, value: count }
    }
    yield { metricName: `${name}_sum`, labels: { hook, phase }, value: seconds }
    yield { metricName: `${name}_count`, labels: { hook, phase }, value: count }
  }
}

/** prom-client's Histogram takes only single observations, so this gives a registry the finished buckets. */
function waitHistogram(counts: Counts): Metric {
  const head = { name: 'mproxy_hook_duration_seconds', help: 'The time that async hook calls took.', type: 'histogram' }
  return { ...head, get: () => ({ ...head, values: [...waitSamples(head.name, counts)] }) } as unknown as Metric
}

/** Returns what renders the metrics, in Prometheus' text format. */
export function createMetrics(sources: MetricSources): (view?: MetricsView) => Promise<string> {
  const { counts, transport, droppedLogLines, usage, hooks } = sources
  const log = new FoldedLog(sources.log)
  const registry = new Registry()

  const define =
    (Kind: typeof Counter | typeof Gauge) =>
    (name: string, help: string, read: Read, ...labelNames: string[]) => {
      const metric: Counter | Gauge = new Kind({
        name: `mproxy_${name}`,
        help,
        labelNames,
        registers: [registry],
        collect() {
          const samples = read()
          metric.reset()
          for (const [labels, value] of typeof samples === 'number' ? [[{}, samples] as Sample] : samples) {
            if (metric instanceof Gauge) metric.set(labels, value)
            else metric.inc(labels, value)
          }
        },
      })
    }
  const counter = define(Counter)
  const gauge = define(Gauge)
  const counterBy = (name: string, help: string, label: string, read: () => Record<string, number>): void =>
    counter(name, help, () => Object.entries(read()).map(([key, value]) => [{ [label]: key }, value]), label)
  const counterOf = (
    name: string,
    help: string,
    table: Table<{ count: number }>,
    first: string,
    second: string,
  ): void =>
    counter(
      name,
      help,
      () => [...table].map(([a, b, { count }]) => [{ [first]: a, [second]: b }, count]),
      first,
      second,
    )

  const packets = (): Sample[] =>
    Object.entries(counts.traffic).flatMap(([direction, traffic]) =>
      PACKET_NAMES.flatMap((type, index): Sample[] => {
        const count = traffic.packets[index] ?? 0
        return count > 0 || type === 'publish' ? [[{ direction, type }, count]] : []
      }),
    )
  const expiries = (): Sample[] =>
    [...transport.certificateExpiry].map(([file, notAfter]) => [{ file }, Math.floor((notAfter - Date.now()) / 1000)])
  const { up, down } = counts.traffic

  gauge('connections', 'Clients that are connected.', () => counts.connections)
  counter('connections_total', 'Clients that were accepted.', () => counts.connectionsTotal)
  counterBy('disconnects_total', 'Connections that ended, accepted or not.', 'cause', () => counts.endings)
  counter('packets_total', 'Packets received; up is from devices.', packets, 'direction', 'type')
  counterBy('bytes_total', 'MQTT bytes received; up is from devices.', 'direction', () => ({
    up: up.bytes,
    down: down.bytes,
  }))
  counterOf('denied_total', 'Refusals.', counts.denied, 'action', 'by')
  counterOf('shadow_denied_total', 'What shadow mode would have refused.', counts.shadowDenied, 'action', 'by')
  counterOf('retries_total', 'Times that a packet was asked about again.', counts.retries, 'action', 'by')
  counter(
    'dropped_messages_total',
    'Publishes that were still waiting when their session ended.',
    () => counts.droppedMessages,
  )
  counterOf(
    'hook_faults_total',
    'Hook calls that threw, timed out or gave a bad result.',
    counts.hookFaults,
    'hook',
    'phase',
  )
  registry.registerMetric(waitHistogram(counts))
  gauge('broker_up', '0 when the last readiness probe got no answer from a broker.', () => Number(counts.brokersAnswer))
  counter('broker_dial_failures_total', 'Connections to the broker that could not be made.', () => counts.dialFailures)
  counter(
    'handshake_failures_total',
    'PROXY, TLS and WebSocket handshakes that failed.',
    () => transport.handshakeFailures,
  )
  counter('descriptor_shortages_total', 'Times that no file descriptor was left.', () => transport.descriptorShortages)
  gauge('certificate_expiry_seconds', 'The time until a certificate or a CRL expires.', expiries, 'file')
  counterBy('reloads_total', 'Reloads of the config.', 'result', () => counts.reloads)
  gauge('last_reload_successful', '0 from a failed reload until one succeeds.', () =>
    Number(counts.lastReloadSucceeded),
  )
  counter('log_dropped_total', 'Log lines that stdout did not take.', droppedLogLines)
  counter('stream_dropped_total', 'Messages that a slow reader of proxy.stream missed.', () => counts.streamDrops)
  counter('audit_dropped_total', 'Lines that the audit log had no room for.', () => counts.audit.dropped)
  gauge('audit_failing', '1 while the audit log cannot be written.', () => Number(counts.audit.failing))
  counter('record_dropped_total', 'Events that are missing from the traffic log.', () => counts.record.dropped)
  gauge('record_failing', '1 while the traffic log cannot be written.', () => Number(counts.record.failing))
  gauge('draining', '1 once a shutdown has begun.', () => Number(counts.draining))

  const ofProcess = processMetrics()
  const takenNames = (): string[] =>
    hooks.names.filter(
      (name) => name.startsWith('mproxy_tenant_') || [registry, ofProcess].some((own) => own.getSingleMetric(name)),
    )
  const [taken] = takenNames()
  if (taken) throw new ConfigError({ message: `a hook makes the metric ${taken}, whose name is mproxy's own` })
  const fault = (metric: string, error: unknown): void =>
    log.line('error', 'a hook’s metric failed', { metric, error: String(error) })

  return async (view = 'all') => {
    if (typeof view === 'object') return ownTenantMetrics(usage, view.tenant)
    const parts = [registry.metrics(), ofProcess.metrics()]
    if (view === 'all') parts.push(tenantMetrics(usage, sources.labelledTenants()), hooks.text(fault, takenNames()))
    return (await Promise.all(parts)).join('\n')
  }
}
