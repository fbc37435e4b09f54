import type { QoS } from '../wire/protocol.ts'

export interface Subscribed {
  /** The filter as the hooks left it, without its group or the prefix. */
  filter: string
  qos: QoS
  /** False until the broker has said so. */
  granted: boolean
}

// The count alone would allow 10,000 filters of 64 KiB each.
const CHARACTERS_EACH = 1024
const SPARE_CHARACTERS = 2 * 65_536

/** What one connection has subscribed to, by the text that the device sent. */
export class SubscriptionTable {
  #entries: Map<string, Subscribed> | undefined
  #characters = 0

  get size(): number {
    return this.#entries?.size ?? 0
  }

  [Symbol.iterator](): IterableIterator<[string, Subscribed]> {
    return (this.#entries ?? new Map<string, Subscribed>()).entries()
  }

  get(text: string): Subscribed | undefined {
    return this.#entries?.get(text)
  }

  hasRoomFor(text: string, most: number): boolean {
    if (this.#entries?.has(text)) return true
    return this.size < most && this.#characters + text.length <= most * CHARACTERS_EACH + SPARE_CHARACTERS
  }

  set(text: string, entry: Subscribed): void {
    this.#entries ??= new Map()
    if (!this.#entries.has(text)) this.#characters += text.length
    this.#entries.set(text, entry)
  }

  delete(text: string): void {
    if (this.#entries?.delete(text)) this.#characters -= text.length
  }
}

/** A shared subscription, with all that it takes to make it again. */
export interface Shared {
  /** The filter as the device asked for it, and its group. */
  readonly asked: string
  readonly share: string
  readonly askedQos: QoS
  /** The text, options and MQTT 5 properties with which the broker has it. */
  readonly atBroker: string
  readonly options: number
  readonly properties: Buffer
  /** A reload has taken it away, and mproxy has unsubscribed it. */
  suspended: boolean
}

/** By the text that the device sent. */
export interface SharedTable {
  readonly entries: Map<string, Shared>
  /** Roughly, in bytes. */
  weight: number
}
