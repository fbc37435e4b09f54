import { FilterIndex } from '../../../topics/filter-index.ts'
import type { QoS } from '../../../wire/protocol.ts'
import type { ServiceAnswer } from './answer.ts'

// Beyond these the oldest go, and the service is asked about their deliveries' topics.
const MOST_FILTERS = 1000
const MOST_CHARACTERS = 65_536

export interface Granted {
  readonly filter: string
  readonly qos: QoS
  /** Who the client was to the service when it said so. */
  readonly clientKey: string
  readonly answer: ServiceAnswer
}

/** The subscriptions that a service has granted on one connection. */
export class GrantedSubscriptions {
  readonly #index = new FilterIndex<Granted>()
  readonly #entries = new Map<string, { qos: QoS; unindex: () => void }>()
  #characters = 0

  add(granted: Granted): void {
    const { filter, qos } = granted
    this.remove(filter)
    this.#entries.set(filter, { qos, unindex: this.#index.add(filter, granted) })
    this.#characters += filter.length
    for (const oldest of this.#entries.keys()) {
      if (this.#entries.size <= MOST_FILTERS && this.#characters <= MOST_CHARACTERS) break
      this.remove(oldest)
    }
  }

  /** With `qos`, only if it was granted at that QoS. */
  remove(filter: string, qos?: QoS): void {
    const entry = this.#entries.get(filter)
    if (!entry || (qos !== undefined && qos !== entry.qos)) return
    entry.unindex()
    this.#entries.delete(filter)
    this.#characters -= filter.length
  }

  matching(topic: string): Granted[] {
    return this.#index.match(topic)
  }
}
