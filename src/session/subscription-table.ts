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
