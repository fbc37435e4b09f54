import type { Logger } from 'pino'
import type { Peer } from '../chain/client.ts'
import type { KeyPath, LoadedConfig } from '../config/loaded.ts'
import type { BrokerConfig } from '../config/schema/transport.ts'
import type { Link } from '../wire/link.ts'
import { type Broker, openBroker } from './broker.ts'
import { withEscaping } from './escaping-link.ts'
import { type Listener, listen } from './listener.ts'
import { TransportStats } from './stats.ts'

export interface Route {
  broker: Broker
  config: BrokerConfig
}

/** A proxy's listeners, and the broker behind each. */
export class Transports {
  readonly stats = new TransportStats()
  readonly #log: Logger
  /** In the order of the config's listeners. Those without a broker of their own share one route. */
  readonly #routes: Route[] = []
  readonly #listeners: Listener[] = []
  #common: Route | undefined

  constructor(log: Logger) {
    this.#log = log
  }

  async openBrokers(loaded: LoadedConfig): Promise<void> {
    const open = async (key: KeyPath, config: BrokerConfig): Promise<Route> => {
      const broker = await openBroker(key, loaded, { log: this.#log, stats: this.stats })
      return { config, broker: withEscaping(broker, config) }
    }
    for (const [index, { broker }] of loaded.config.listeners.entries()) {
      if (!broker) this.#common ??= await open(['broker'], loaded.config.broker)
      this.#routes.push(broker ? await open(['listeners', index, 'broker'], broker) : (this.#common as Route))
    }
  }

  async listen(
    loaded: LoadedConfig,
    accept: (link: Link, peer: Peer) => { revoke(reason: string, cause?: 'expired'): void },
  ): Promise<void> {
    for (const index of loaded.config.listeners.keys()) {
      this.#listeners.push(await listen(index, loaded, { log: this.#log, stats: this.stats, accept }))
    }
  }

  get urls(): string[] {
    return this.#listeners.map(({ url }) => url)
  }

  /** For the proxy's own messages: the common broker, or the first listener's where no listener uses that. */
  get mainRoute(): Route {
    return this.#common ?? (this.#routes[0] as Route)
  }

  routeOf(listener: string): Route {
    const route = this.#routes[this.#listeners.findIndex(({ url }) => url === listener)]
    if (!route) throw new Error(`no listener is at ${listener}`)
    return route
  }

  get #brokers(): Broker[] {
    return [...new Set(this.#routes)].map(({ broker }) => broker)
  }

  async brokersAnswer(): Promise<boolean> {
    return (await Promise.all(this.#brokers.map((broker) => broker.probe()))).every(Boolean)
  }

  /** Reads all certificates again, and returns what puts them to use. Throws a ConfigError. */
  prepare(next: LoadedConfig): () => void {
    const commits = [...this.#listeners, ...this.#brokers].map((part) => part.prepare(next))
    return () => {
      for (const commit of commits) commit()
    }
  }

  stopListening(): void {
    for (const listener of this.#listeners) listener.close()
  }

  async closeBrokers(): Promise<void> {
    await Promise.all(this.#brokers.map((broker) => broker.close()))
  }
}
