import { Distinct } from './distinct.ts'
import type { Who } from './names.ts'

export const FIELDS = ['tenant', 'username', 'id'] as const
export type Field = (typeof FIELDS)[number]

/** The most names that a `when` takes from one family. */
const MOST_NAMES = 200
// Estimates of the bytes on the heap.
const CLIENT_SET_WEIGHT = 900
const NAME_WEIGHT = 60
const HASH_WEIGHT = 30

/** Some clients, in bounded memory: how many they are, and their names while those are few. */
export class ClientSet {
  readonly clients = new Distinct()
  readonly names: Record<Field, Set<string>> = { tenant: new Set(), username: new Set(), id: new Set() }
  #nameWeight = 0

  get weight(): number {
    return CLIENT_SET_WEIGHT + this.#nameWeight + this.clients.size * HASH_WEIGHT
  }

  /** Whether there are more names than it holds. */
  overflows(field: Field): boolean {
    return this.names[field].size > MOST_NAMES
  }

  /** The one name that all of them have. */
  only(field: Field): string | undefined {
    const names = this.names[field]
    return names.size === 1 ? names.values().next().value : undefined
  }

  mayHold(who: Who): boolean {
    return FIELDS.every((field) => {
      const name = who[field]
      return name === undefined || this.overflows(field) || this.names[field].has(name)
    })
  }

  add(who: Who, hash: number): void {
    this.clients.add(hash)
    for (const field of FIELDS) this.#name(field, who[field])
  }

  absorb(other: ClientSet): void {
    this.clients.absorb(other.clients)
    for (const field of FIELDS) for (const name of other.names[field]) this.#name(field, name)
  }

  #name(field: Field, name: string | undefined): void {
    if (name === undefined || this.overflows(field) || this.names[field].has(name)) return
    this.names[field].add(name)
    this.#nameWeight += NAME_WEIGHT + 2 * name.length
  }
}

/** The clients that used one topic, and how much. */
export class Usage extends ClientSet {
  /** Publishes and deliveries. */
  messages = 0
  wills = 0
  subscriptions = 0

  get requests(): number {
    return this.messages + this.wills + this.subscriptions
  }

  override absorb(other: Usage): void {
    super.absorb(other)
    this.messages += other.messages
    this.wills += other.wills
    this.subscriptions += other.subscriptions
  }
}
