import type { Aedes } from 'aedes'
import { onFirstUse } from '../runtime/first-use.ts'
import { FoldedLog } from '../runtime/folded-log.ts'
import type { Link } from '../wire/link.ts'
import type { TransportContext } from './context.ts'
import { correctSessionQueues, keepToGrantedQoS } from './embedded-corrections.ts'
import { EmbeddedLink } from './embedded-link.ts'
import type { TransportStats } from './stats.ts'

const AEDES_OPTIONS = {
  // MQTT 3.1 ids are otherwise cut off at 23 characters, which a tenant's name alone can exceed.
  maxClientsIdLength: 65_535,
  maxInflightInbound: 65_535,
  // No shared limit, which a few stalled deliveries would use up: each link has one packet under way at most.
  concurrency: 0,
  // A publisher waits for its slowest subscriber, so one that has stopped reading is dropped soon.
  drainTimeout: 10_000,
}

const loadAedes = onFirstUse(() => import('aedes'))

/** One proxy's Aedes, which starts at the first dial. */
class EmbeddedBroker {
  users = 0
  readonly #log: FoldedLog
  #starting: Promise<Aedes> | undefined

  constructor({ log }: TransportContext) {
    this.#log = new FoldedLog(log)
  }

  async dial(): Promise<Link> {
    const library = await loadAedes()
    if (this.users > 0) this.#starting ??= this.#start(library.Aedes)
    const aedes = await this.#starting
    if (!aedes || this.users === 0) throw new Error('the embedded broker has closed')
    return new EmbeddedLink(aedes)
  }

  async close(): Promise<void> {
    const aedes = await this.#starting
    if (aedes) await new Promise<void>((resolve) => aedes.close(resolve))
    this.#log.close()
  }

  async #start(factory: typeof Aedes): Promise<Aedes> {
    const aedes = await factory.createBroker(AEDES_OPTIONS)
    correctSessionQueues(aedes)
    keepToGrantedQoS(aedes)
    const events: NodeJS.EventEmitter = aedes
    events.on('error', (error: Error) => this.#log.line('error', 'embedded broker failed', { reason: error.message }))
    return aedes
  }
}

const brokers = new WeakMap<TransportStats, EmbeddedBroker>()

/** A share in the embedded broker of the proxy that `context` belongs to. The last to leave closes it. */
export function joinEmbedded(context: TransportContext): { dial(): Promise<Link>; leave(): Promise<void> } {
  const broker = brokers.get(context.stats) ?? new EmbeddedBroker(context)
  brokers.set(context.stats, broker)
  broker.users++
  let left = false
  return {
    dial: () => broker.dial(),
    async leave() {
      if (left) return
      left = true
      if (--broker.users > 0) return
      brokers.delete(context.stats)
      await broker.close()
    },
  }
}
