import type { GapEvent } from '../events/types.ts'

const MOST_HELD = 1024

/** Adds up a device's gaps between two events that are shown. Under a filter, they would otherwise bury those events. */
export class MergedGaps {
  readonly #held = new Map<string, GapEvent>()
  readonly #send: (gap: GapEvent) => void

  constructor(send: (gap: GapEvent) => void) {
    this.#send = send
  }

  add(gap: GapEvent): void {
    const key = JSON.stringify([gap.cause, gap.tenant, gap.clientId])
    const missed = gap.missed + (this.#held.get(key)?.missed ?? 0)
    // The sum has the time of its last part, so it moves to the end.
    this.#held.delete(key)
    this.#held.set(key, { ...gap, missed })
    if (this.#held.size === MOST_HELD) this.flush()
  }

  flush(): void {
    if (this.#held.size === 0) return
    for (const gap of this.#held.values()) this.#send(gap)
    this.#held.clear()
  }
}
