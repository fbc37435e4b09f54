import type { Message } from '../chain/hook.ts'

// Room for all 65,535 packet identifiers, and as much again for the messages that `onPublish` is waiting to be told of.
const ENTRY_WEIGHT = 256
const MOST_WEIGHT = 2 * 65_536 * ENTRY_WEIGHT

export interface Flight {
  readonly topic: string
  readonly message: Message | undefined
  weight: number
  /** mproxy's own acknowledgements, of publishes that came after this one. */
  behind: Buffer[] | undefined
  /** A later publish that reuses the identifier. */
  next: Flight | undefined
  /** On the first of such a run, its last. */
  last: Flight | undefined
}

/**
 * The publishes of one direction and one QoS that await their PUBACK or PUBREC. Acknowledgements leave in the order the
 * publishes came [MQTT-4.6.0-2, MQTT-4.6.0-3], so ours for a refused one waits behind the receiver's.
 */
export class InFlight {
  readonly #byId = new Map<number, Flight>()
  #newest: Flight | undefined
  #weight = 0
  #lastKept: Buffer | undefined

  get empty(): boolean {
    return this.#byId.size === 0
  }

  get size(): number {
    return this.#byId.size
  }

  get oldest(): Flight | undefined {
    return this.#byId.values().next().value
  }

  get full(): boolean {
    return this.#weight >= MOST_WEIGHT
  }

  has(id: number): boolean {
    return this.#byId.has(id)
  }

  /** `chunk` is the read that `message` keeps alive. */
  add(id: number, topic: string, message: Message | undefined, chunk: Buffer): void {
    let weight = ENTRY_WEIGHT + (topic === this.#newest?.topic ? 0 : topic.length)
    if (message && chunk !== this.#lastKept) {
      this.#lastKept = chunk
      weight += chunk.length
    }
    const flight: Flight = { topic, message, weight, behind: undefined, next: undefined, last: undefined }
    const first = this.#byId.get(id)
    if (first) {
      const previous = first.last ?? first
      previous.next = flight
      first.last = flight
    } else this.#byId.set(id, flight)
    this.#newest = flight
    this.#weight += weight
  }

  /** Keeps an acknowledgement of ours until its turn. Returns false where that is now. */
  hold(ack: Buffer): boolean {
    const flight = this.#newest
    if (!flight) return false
    flight.behind ??= []
    flight.behind.push(ack)
    flight.weight += ENTRY_WEIGHT
    this.#weight += ENTRY_WEIGHT
    return true
  }

  /** Undefined for a publish of an earlier connection. */
  settle(id: number): Flight | undefined {
    const flight = this.#byId.get(id)
    if (!flight) return undefined
    if (flight.next) {
      flight.next.last = flight.last
      this.#byId.set(id, flight.next)
    } else this.#byId.delete(id)
    if (flight === this.#newest) this.#newest = this.#lastKept = undefined
    this.#weight -= flight.weight
    return flight
  }
}
