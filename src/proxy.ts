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
import { Observability } from './observe/observability.ts'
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

/** `isWatched`: `run --watch` restarts this process when a hook changes, so the log need not ask for that. */
export async function startProxy(
  source: ConfigSource,
  ownHooks: HookEntry<HookContext>[] = [],
  { isWatched = false } = {},
): Promise<Proxy> {
  const running = new Running(loadConfig(source))
  try {
    return await running.start(source, ownHooks, isWatched)
  } catch (error) {
    await running.close({})
    throw error
  }
}

class Running {
  #loaded: LoadedConfig
  readonly #sessions = new Sessions(systemClock)
  readonly #observe: Observability
  readonly #transports: Transports
  #messaging: MessagingService | undefined
  #policy: Policy | undefined
  #chain: Chain | undefined
  /** What `proxy.stream` has put in the chain's last place. */
  #streamHook: Hook | undefined
  #admin: AdminServer | undefined
  #app: App | undefined
  #reloader: Reloader | undefined
  #unwatchHooks: (() => void) | undefined
  #closing: Promise<void> | undefined

  constructor(loaded: LoadedConfig) {
    this.#loaded = loaded
    this.#observe = new Observability(() => this.#loaded, this.#sessions)
    this.#transports = new Transports(this.#observe.logging.log)
  }

  async start(source: ConfigSource, ownHooks: HookEntry<HookContext>[], isWatched: boolean): Promise<Proxy> {
    const loaded = this.#loaded
    const { log } = this.#observe.logging
    const transports = this.#transports
    await this.#observe.start()
    await transports.openBrokers(loaded)
    const messaging = this.#startMessaging()
    const userHooks = await loadHooks(loaded, ownHooks, (hook) => ({
      log: log.child({ hook }),
      proxy: messaging,
      metrics: this.#observe.hookMetrics.api,
    }))
    const policy = createPolicy({
      log,
      userHooks,
      clients: (slot) => this.#clients(slot),
      brokerOf: (listener) => transports.routeOf(listener).config,
      dialBroker: (listener) => transports.routeOf(listener).broker.dial(),
    })
    const chain = new Chain(
      [...policy.slots, { name: 'stream', hook: this.#streamHook }],
      systemClock,
      this.#observe.reporter,
    )
    this.#policy = policy
    this.#chain = chain
    const commit = await policy.prepare(loaded)
    commit(chain)

    const context = this.#sessionContext(chain)
    await this.#startAdmin(
      this.#observe.attach(context),
      policy,
      messaging,
      userHooks.map(({ name }) => name),
    )
    await transports.listen(loaded, (link, peer) => this.#accept(context, link, peer))
    const reloader = startReloader({
      source,
      loaded,
      log,
      apply: (next) => this.#apply(next, policy, context),
      report: (succeeded) => this.#observe.reloaded(succeeded),
    })
    this.#reloader = reloader
    const hookFiles = userHooks.flatMap(({ sources }) => sources)
    if (hookFiles.length > 0 && !isWatched) {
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

  #startMessaging(): Messaging {
    const { broker, config } = this.#transports.mainRoute
    this.#messaging = createMessaging({
      config: this.#loaded.config,
      broker: config,
      log: this.#observe.logging.log,
      dial: () => broker.dial(),
      observe: (hook) => {
        this.#streamHook = hook
        this.#chain?.replace(this.#chain.size - 1, hook)
      },
      dropped: () => this.#observe.counts.streamDrops++,
    })
    return this.#messaging.messaging
  }

  *#clients(slot: number) {
    for (const session of this.#sessions.identified()) yield session.client.view(slot)
  }

  #sessionContext(chain: Chain): SessionContext {
    const { limits, denyAction } = this.#loaded.config
    return {
      chain,
      clock: systemClock,
      devices: new Devices(systemClock),
      traffic: this.#observe.counts.traffic,
      denyAction,
      limits,
      tap: undefined,
      history: this.#observe.history,
      brokerUrl: (peer) => this.#transports.routeOf(peer.listener).config.url,
      dial: (peer) => this.#transports.routeOf(peer.listener).broker.dial(peer),
      observer: this.#observe.sessionObserver(),
    }
  }

  #accept(context: SessionContext, link: Link, peer: Peer): Session {
    const session = new Session(context, peer)
    this.#sessions.add(session)
    session.serve(link)
    return session
  }

  async #startAdmin(context: SessionContext, policy: Policy, messaging: Messaging, hooks: string[]): Promise<void> {
    const { admin } = this.#loaded.config
    const {
      decoders,
      counts,
      usage,
      history,
      audit,
      logging: { log },
    } = this.#observe
    if (!admin || !decoders) return
    const [{ startAdmin }, metrics] = await Promise.all([
      import('./admin/server.ts'),
      this.#observe.metrics(this.#transports.stats),
    ])
    this.#admin = await startAdmin(new URL(admin.url), {
      loaded: () => this.#loaded,
      log,
      metrics,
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
          usage,
          history,
          audit,
          policy,
          messaging,
          forget: ({ client }) => policy.forget(client),
        }
        this.#app = createApp(sources)
        return this.#app.handle
      },
    })
  }

  async #apply(next: LoadedConfig, policy: Policy, context: SessionContext): Promise<void> {
    const commitObservers = await this.#observe.prepare(next)
    const commitPolicy = await policy.prepare(next)
    const commitTransports = this.#transports.prepare(next)
    this.#loaded = next
    context.limits = next.config.limits
    commitPolicy(context.chain)
    commitTransports()
    commitObservers()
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
      this.#observe.counts.draining = true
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
    await this.#app?.close()
    await this.#admin?.close()
    await this.#observe.close()
  }
}
