import type { TapEvent } from '../../observe/events/types.ts'
import { Recent } from './recent.ts'
import type { Collector } from './tap.ts'

export const MOST_ROWS = 2000

export interface TrafficRow {
  id: number
  /** `resumed`: the page did not watch between the row before and this time. */
  event: TapEvent | { type: 'resumed'; time: number }
}

export class TrafficLog implements Collector {
  readonly #rows = new Recent<number, TrafficRow>(MOST_ROWS)
  lastId = 0
  missed = 0

  take(event: TapEvent, weight: number): void {
    if (event.type === 'gap') this.missed += event.missed
    this.#add(event, weight)
  }

  resume(time: number): void {
    const last = this.#rows.get(this.lastId)
    if (last?.event.type === 'resumed') last.event.time = time
    else if (last) this.#add({ type: 'resumed', time }, 0)
  }

  rows(): TrafficRow[] {
    return this.#rows.newestFirst()
  }

  #add(event: TrafficRow['event'], weight: number): void {
    const id = ++this.lastId
    this.#rows.set(id, { id, event }, weight)
  }
}
