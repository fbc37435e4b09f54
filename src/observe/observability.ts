import type { LoadedConfig } from '../config/loaded.ts'
import type { SessionContext, SessionObserver } from '../session/context.ts'
import type { Sessions } from '../session/sessions.ts'
import type { TransportStats } from '../transport/stats.ts'
import type { AuditLog } from './audit/audit-log.ts'
import type { AuditWriter } from './audit/types.ts'
import { Counts } from './counts.ts'
import type { Decoders } from './decoders/index.ts'
import type { History } from './history/history.ts'
import { HookMetrics } from './hook-metrics.ts'
import { createLogger, type Logging } from './log/logger.ts'
import type { MetricsView } from './metrics.ts'
import { observeSessions } from './observer.ts'
import { shareTap } from './record/shared-tap.ts'
import type { TrafficLog } from './record/traffic-log.ts'
import { Reporter } from './reporter.ts'
import { Usage } from './usage.ts'

/** All that reports on one proxy. A part that the config does not ask for is not loaded. */
export class Observability {
  readonly logging: Logging
  readonly counts = new Counts()
  readonly usage = new Usage()
  readonly hookMetrics = new HookMetrics()
  readonly reporter: Reporter
  readonly audit: AuditWriter = {
    write: (type, fields) => this.#audit?.write(type, fields) ?? true,
    written: async () => this.#audit?.written(),
  }
  history: History | undefined
  decoders: Decoders | undefined
  readonly #loaded: () => LoadedConfig
  readonly #sessions: Sessions
  #audit: AuditLog | undefined
  #trafficLog: TrafficLog | undefined

  /** `loaded` gives the config in use. */
  constructor(loaded: () => LoadedConfig, sessions: Sessions) {
    this.#loaded = loaded
    this.#sessions = sessions
    this.logging = createLogger(loaded().config.log)
    this.reporter = new Reporter(this.counts, this.logging.log)
  }

  /** Throws a ConfigError. */
  async start(): Promise<void> {
    const loaded = this.#loaded()
    const { admin, audit, decoders, history, record } = loaded.config
    const { usage, counts } = this
    const { log } = this.logging
    // Only the admin API uses them, but a mistake in one is an error wherever the config runs.
    if (admin || decoders.length > 0) this.decoders = await (await import('./decoders/index.ts')).loadDecoders(loaded)
    if (audit) {
      const { AuditLog } = await import('./audit/audit-log.ts')
      this.#audit = await AuditLog.open(audit, loaded, { log, usage, counts })
    }
    if (admin && history) {
      const { History } = await import('./history/history.ts')
      this.history = new History(history, { log, config: () => this.#loaded().config, births: this.decoders?.births })
    }
    if (record) {
      const { TrafficLog } = await import('./record/traffic-log.ts')
      this.#trafficLog = await TrafficLog.open(loaded, { sessions: this.#sessions, log, counts: counts.record })
    }
  }

  sessionObserver(): SessionObserver {
    const { admin, audit } = this.#loaded().config
    const usage = admin || audit ? this.usage : undefined
    return observeSessions({ reporter: this.reporter, sessions: this.#sessions, usage, audit: this.#audit })
  }

  /** Puts the traffic log on the sessions. Returns the context on which the admin API may set a tap beside it. */
  attach(context: SessionContext): SessionContext {
    return this.#trafficLog ? shareTap(context, this.#trafficLog) : context
  }

  async metrics(transport: TransportStats): Promise<(view?: MetricsView) => Promise<string>> {
    const { createMetrics } = await import('./metrics.ts')
    const { counts, usage, logging } = this
    const labelledTenants = (): number => this.#loaded().config.admin?.tenantMetrics ?? 0
    const own = { counts, usage, labelledTenants, hooks: this.hookMetrics }
    return createMetrics({ ...own, transport, log: logging.log, droppedLogLines: logging.dropped })
  }

  /** Changes nothing, and returns what puts the new config to use. Throws a ConfigError. */
  async prepare(next: LoadedConfig): Promise<() => void> {
    const commits = [await this.decoders?.prepare(next), this.#trafficLog?.prepare(next)]
    return () => {
      for (const commit of commits) commit?.()
      if (next.config.audit) this.#audit?.configure(next.config.audit)
    }
  }

  reloaded(succeeded: boolean): void {
    const result = succeeded ? 'success' : 'failure'
    this.counts.reloads[result]++
    this.counts.lastReloadSucceeded = succeeded
    this.audit.write('reload', { result })
  }

  /** All sessions have ended. */
  async close(): Promise<void> {
    await this.#trafficLog?.close()
    await this.#audit?.close()
    this.history?.close()
    this.reporter.close()
    await this.logging.flush()
  }
}
