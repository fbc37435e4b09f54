import type { Logger } from 'pino'
import { Counts } from '../../observe/counts.ts'
import type { HookMetrics } from '../../observe/hook-metrics.ts'
import { Usage } from '../../observe/usage.ts'
import { onFirstUse } from '../../runtime/first-use.ts'
import { TransportStats } from '../../transport/stats.ts'

const loadMetrics = onFirstUse(() => import('../../observe/metrics.ts'))

/** Throws a ConfigError, as a start does, where a hook's metric has the name of one of mproxy's own. */
export async function checkMetricNames(hooks: HookMetrics, log: Logger): Promise<void> {
  if (hooks.names.length === 0) return
  const { createMetrics } = await loadMetrics()
  const idle = { counts: new Counts(), transport: new TransportStats(), usage: new Usage() }
  createMetrics({ ...idle, hooks, log, droppedLogLines: () => 0, labelledTenants: () => 0 })
}
