// The one place that wires the parts together, in the order in which they start and stop.

import type { Logger } from 'pino'
import type { App } from './admin/app.ts'
import type { AdminServer } from './admin/server.ts'
import type { AppSources } from './admin/sources.ts'
import { Chain } from './chain/chain.ts'
import type { Peer } from './chain/client.ts'
import type { Hook } from './chain/hook.ts'
import { type HookEntry, loadHooks } from './config/hook-loader.ts'
import { type ConfigSource, loadConfig } from './config/load.ts'
import type { LoadedConfig } from './config/loaded.ts'
import { ConfigError } from './config/problem.ts'
import { type Reloader, startReloader } from './config/reloader.ts'
import type { ConfigInput } from './config/schema/index.ts'
import { duration } from './config/schema/values.ts'
import { watchFiles } from './config/watch-files.ts'
import type { HookContext } from './library/define-hook.ts'
import { createMessaging, type MessagingService } from './library/messaging/index.ts'
import type { Messaging } from './library/messaging/types.ts'
import type { AuditLog } from './observe/audit/audit-log.ts'
import { Counts } from './observe/counts.ts'
import type { Decoders } from './observe/decoders/index.ts'
import type { History } from './observe/history/history.ts'
import { HookMetrics } from './observe/hook-metrics.ts'
import { createLogger, type Logging } from './observe/log/logger.ts'
import { observeSessions } from './observe/observer.ts'
import { shareTap } from './observe/record/shared-tap.ts'
import type { TrafficLog } from './observe/record/traffic-log.ts'
import { Reporter } from './observe/reporter.ts'
import { Usage } from './observe/usage.ts'
import { createPolicy, type Policy } from './policy/built-ins.ts'
import { systemClock } from './runtime/clock.ts'
import type { SessionContext } from './session/context.ts'
import { Devices } from './session/devices.ts'
import { Session } from './session/session.ts'
import { Sessions } from './session/sessions.ts'
import { Transports } from './transport/transports.ts'
import type { Link } from './wire/link.ts'

/** The config's keys. `hooks` may also hold hooks themselves, and functions that make one. */
export type ProxyOptions = Omit<ConfigInput, 'hooks'> & { hooks?: HookEntry<HookContext>[] }

export interface CloseOptions {
  /** Disconnects the clients spread over this time, such as `20s`, each after what it has in flight. `true` is `shutdown.drain`. */
  drain?: string | boolean
}

export interface Proxy extends Messaging {
  /** With the ports that they got. */
  readonly listeners: readonly { readonly url: string }[]
  readonly admin: { readonly url: string } | undefined
  readonly log: Logger
  /** Reads the files that the config names again, as SIGHUP does. Resolves to whether that took effect. */
  reload(): Promise<boolean>
  close(options?: CloseOptions): Promise<void>
}

/** How long a closed session's peers get to take their last bytes and hang up. */
const LINGER_MS = { atOnce: 500, drained: 2000 }

/** Starts a proxy. It is listening when the promise resolves. A bad config rejects with a ConfigError. */
export function createProxy({ hooks = [], ...values }: ProxyOptions = {}): Promise<Proxy> {
  return startProxy({ values }, hooks)
}

export async function startProxy(source: ConfigSource, ownHooks: HookEntry<HookContext>[] = []): Promise<Proxy> {
  const running = new Running(loadConfig(source))
  try {
    return await running.start(source, ownHooks)
  } catch (error) {
    await running.close({})
    throw error
  }
}

class Running {
  #loaded: LoadedConfig
  readonly #logging: Logging
  readonly #counts = new Counts()
  readonly #sessions = new Sessions(systemClock)
  readonly #usage = new Usage()
  readonly #hookMetrics = new HookMetrics()
  readonly #reporter: Reporter
  readonly #transports: Transports
  #messaging: MessagingService | undefined
  #policy: Policy | undefined
  #chain: Chain | undefined
  /** What `proxy.stream` has put in the chain's last place. */
  #streamHook: Hook | undefined
  #audit: AuditLog | undefined
  #history: History | undefined
  #admin: AdminServer | undefined
  #app: App | undefined
  #trafficLog: TrafficLog | undefined
  #decoders: Decoders | undefined
  #reloader: Reloader | undefined
  #unwatchHooks: (() => void) | undefined
  #closing: Promise<void> | undefined

  constructor(loaded: LoadedConfig) {
    this.#loaded = loaded
    this.#logging = createLogger(loaded.config.log)
    this.#reporter = new Reporter(this.#counts, this.#logging.log)
    this.#transports = new Transports(this.#logging.log)
  }

  async start(source: ConfigSource, ownHooks: HookEntry<HookContext>[]): Promise<Proxy> {
    const loaded = this.#loaded
    const { log } = this.#logging
    const transports = this.#transports
    await this.#startDecoders()
    await this.#startAudit()
    await this.#startHistory()
    await transports.openBrokers(loaded)
    const messaging = this.#startMessaging()
    const userHooks = await loadHooks(loaded, ownHooks, (hook) => ({
      log: log.child({ hook }),
      proxy: messaging,
      metrics: this.#hookMetrics.api,
    }))
    const policy = createPolicy({
      log,
      userHooks,
      clients: (slot) => this.#clients(slot),
      brokerOf: (listener) => transports.routeOf(listener).config,
    })
    const chain = new Chain([...policy.slots, { name: 'stream', hook: this.#streamHook }], systemClock, this.#reporter)
    this.#policy = policy
    this.#chain = chain
    const commit = await policy.prepare(loaded)
    commit(chain)

    const context = this.#sessionContext(chain)
    const trafficLog = await this.#startTrafficLog()
    await this.#startAdmin(
      trafficLog ? shareTap(context, trafficLog) : context,
      policy,
      userHooks.map(({ name }) => name),
    )
    await transports.listen(loaded, (link, peer) => this.#accept(context, link, peer))
    const reloader = startReloader({
      source,
      loaded,
      log,
      apply: (next) => this.#apply(next, policy, context),
      report: (succeeded) => {
        this.#counts.reloads[succeeded ? 'success' : 'failure']++
        this.#counts.lastReloadSucceeded = succeeded
        this.#audit?.write('reload', { result: succeeded ? 'success' : 'failure' })
      },
    })
    this.#reloader = reloader
    const hookFiles = userHooks.flatMap(({ sources }) => sources)
    if (hookFiles.length > 0) {
      this.#unwatchHooks = watchFiles(hookFiles, (files) =>
        log.warn({ files }, 'changing a hook needs a restart, or run --watch'),
      )
    }

    const listeners = transports.urls.map((url) => ({ url }))
    const admin = this.#admin && { url: this.#admin.url }
    for (const listener of listeners) log.info(listener, 'listening')
    if (admin) log.info(admin, 'admin listening')
    log.info('ready')
    return {
      ...messaging,
      listeners,
      admin,
      log,
      reload() {
        policy.forget()
        return reloader.reload()
      },
      close: (options = {}) => this.close(options),
    }
  }

  /** Only the admin API uses them, but a mistake in one is an error wherever the config runs. */
  async #startDecoders(): Promise<void> {
    const { admin, decoders } = this.#loaded.config
    if (!admin && decoders.length === 0) return
    const { loadDecoders } = await import('./observe/decoders/index.ts')
    this.#decoders = await loadDecoders(this.#loaded)
  }

  async #startTrafficLog(): Promise<TrafficLog | undefined> {
    if (!this.#loaded.config.record) return undefined
    const { TrafficLog } = await import('./observe/record/traffic-log.ts')
    const sources = { sessions: this.#sessions, log: this.#logging.log, counts: this.#counts.record }
    this.#trafficLog = await TrafficLog.open(this.#loaded, sources)
    return this.#trafficLog
  }

  async #startAudit(): Promise<void> {
    const { audit } = this.#loaded.config
    if (!audit) return
    const { AuditLog } = await import('./observe/audit/audit-log.ts')
    this.#audit = await AuditLog.open(audit, this.#loaded, {
      log: this.#logging.log,
      usage: this.#usage,
      counts: this.#counts,
    })
  }

  async #startHistory(): Promise<void> {
    const { admin, history } = this.#loaded.config
    if (!admin || !history) return
    const { History } = await import('./observe/history/history.ts')
    this.#history = new History(history, { log: this.#logging.log, config: () => this.#loaded.config })
  }

  #startMessaging(): Messaging {
    const { broker, config } = this.#transports.mainRoute
    this.#messaging = createMessaging({
      config: this.#loaded.config,
      broker: config,
      log: this.#logging.log,
      dial: () => broker.dial(),
      observe: (hook) => {
        this.#streamHook = hook
        this.#chain?.replace(this.#chain.size - 1, hook)
      },
      dropped: () => this.#counts.streamDrops++,
    })
    return this.#messaging.messaging
  }

  *#clients(slot: number) {
    for (const session of this.#sessions.identified()) yield session.client.view(slot)
  }

  #sessionContext(chain: Chain): SessionContext {
    const { limits, denyAction, admin, audit } = this.#loaded.config
    return {
      chain,
      clock: systemClock,
      devices: new Devices(systemClock),
      traffic: this.#counts.traffic,
      denyAction,
      limits,
      tap: undefined,
      history: this.#history,
      brokerUrl: (peer) => this.#transports.routeOf(peer.listener).config.url,
      dial: (peer) => this.#transports.routeOf(peer.listener).broker.dial(peer),
      observer: observeSessions({
        reporter: this.#reporter,
        sessions: this.#sessions,
        usage: admin || audit ? this.#usage : undefined,
        audit: this.#audit,
      }),
    }
  }

  #accept(context: SessionContext, link: Link, peer: Peer): Session {
    const session = new Session(context, peer)
    this.#sessions.add(session)
    session.serve(link)
    return session
  }

  async #startAdmin(context: SessionContext, policy: Policy, hooks: string[]): Promise<void> {
    const { admin } = this.#loaded.config
    const decoders = this.#decoders
    if (!admin || !decoders) return
    const { log, dropped } = this.#logging
    const counts = this.#counts
    const [{ startAdmin }, { createMetrics }] = await Promise.all([
      import('./admin/server.ts'),
      import('./observe/metrics.ts'),
    ])
    this.#admin = await startAdmin(new URL(admin.url), {
      loaded: () => this.#loaded,
      log,
      metrics: createMetrics({
        counts,
        transport: this.#transports.stats,
        droppedLogLines: dropped,
        usage: this.#usage,
        labelledTenants: () => this.#loaded.config.admin?.tenantMetrics ?? 0,
        hooks: this.#hookMetrics,
        log,
      }),
      unready: async () => {
        if (!counts.draining) counts.brokersAnswer = await this.#transports.brokersAnswer()
        if (counts.draining) return 'shutting down'
        if (!this.#reloader) return 'starting'
        return counts.brokersAnswer ? undefined : 'the broker does not answer'
      },
      app: async (address) => {
        // Node loads its fetch classes at first use, in about 25 ms. Here that is not in one turn with the app's own modules.
        void globalThis.Request
        const { createApp } = await import('./admin/app.ts')
        const sources: AppSources = {
          address,
          loaded: () => this.#loaded,
          log,
          counts,
          sessions: this.#sessions,
          decoders: () => decoders,
          context,
          hooks,
          usage: this.#usage,
          history: this.#history,
          audit: { write: (type, fields) => this.#audit?.write(type, fields) ?? true },
          policy,
          forget: ({ client }) => policy.forget(client),
        }
        this.#app = createApp(sources)
        return this.#app.handle
      },
    })
  }

  async #apply(next: LoadedConfig, policy: Policy, context: SessionContext): Promise<void> {
    const commitDecoders = await this.#decoders?.prepare(next)
    const commitTrafficLog = this.#trafficLog?.prepare(next)
    const commitPolicy = await policy.prepare(next)
    const commitTransports = this.#transports.prepare(next)
    this.#loaded = next
    context.limits = next.config.limits
    commitPolicy(context.chain)
    commitTransports()
    commitDecoders?.()
    commitTrafficLog?.()
    if (next.config.audit) this.#audit?.configure(next.config.audit)
    this.#app?.reloaded()
    await this.#sessions.review()
  }

  /** A later call without `drain` cuts a drain short. */
  async close({ drain = false }: CloseOptions): Promise<void> {
    const { shutdown } = this.#loaded.config
    const discardWills = shutdown.wills === 'discard'
    const milliseconds = typeof drain === 'boolean' ? shutdown.drain : duration.safeParse(drain).data
    if (milliseconds === undefined)
      throw new ConfigError({ message: 'drain: expected a duration such as 500ms or 20s' })
    if (!this.#closing) {
      this.#counts.draining = true
      this.#reloader?.close()
      this.#unwatchHooks?.()
      this.#transports.stopListening()
      if (drain) this.#sessions.drain(milliseconds, discardWills)
      this.#closing = this.#stop(drain ? LINGER_MS.drained : LINGER_MS.atOnce)
    }
    if (!drain) this.#sessions.close(discardWills)
    await this.#closing
  }

  async #stop(linger: number): Promise<void> {
    await this.#sessions.gone(linger)
    this.#messaging?.endStreams()
    await this.#chain?.close()
    await this.#policy?.close()
    await this.#messaging?.close()
    await this.#transports.closeBrokers()
    await this.#trafficLog?.close()
    await this.#app?.close()
    await this.#admin?.close()
    await this.#audit?.close()
    this.#history?.close()
    this.#reporter.close()
    await this.#logging.flush()
  }
}
