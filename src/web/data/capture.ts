import type { GapEvent, Header, TapEvent } from '../../observe/events/types.ts'
import { MOST_WEIGHT } from './recent.ts'

export const MOST_CAPTURED = 5000

/** The cause of the gap that the page notes where its tap was closed for a while. How much it missed is unknown. */
export const NOT_WATCHING = 'the page was not watching'

export const isOfHistory = ({ cause }: GapEvent): boolean => cause === 'sampled' || cause === 'evicted'

/** What a view makes of the tap's events. */
export interface Collector {
  /** `weight` is the length of the event's line, by which to bound what is kept. */
  take(event: TapEvent, weight: number): void
}

/** What one filter has brought, over all the taps that were opened for it. The last events are kept as they came. */
export class Capture<Collected extends Collector> {
  readonly collected: Collected
  header: Header | undefined
  /** Events that the tap skipped. */
  missed = 0
  /** Events of the past that history has only counted. */
  notKept = 0
  readonly #from: string | undefined
  readonly #wanted: (event: TapEvent) => boolean
  #events: { event: TapEvent; weight: number }[] = []
  #weight = 0
  #lastTime: number | undefined

  /** `from` is the first tap's `since`. */
  constructor(collected: Collected, from?: string, wanted: (event: TapEvent) => boolean = () => true) {
    this.collected = collected
    this.#from = from
    this.#wanted = wanted
  }

  /** The next tap's `since`, so that history fills in what was missed and repeats nothing. */
  get since(): string | undefined {
    return this.#lastTime === undefined ? this.#from : String(Math.floor(this.#lastTime) + 1)
  }

  opened(header: Header): void {
    const last = this.#events.at(-1)?.event
    if (last && !(last.type === 'gap' && last.cause === NOT_WATCHING)) {
      this.take({ type: 'gap', time: last.time, missed: 0, cause: NOT_WATCHING }, 0)
    }
    this.header = header
    if (this.#from === undefined) this.#lastTime ??= header.time - 1
  }

  take(event: TapEvent, weight: number): void {
    this.#lastTime = Math.max(this.#lastTime ?? 0, event.time)
    if (!this.#wanted(event)) return
    if (event.type === 'gap') this[isOfHistory(event) ? 'notKept' : 'missed'] += event.missed
    this.collected.take(event, weight)
    this.#events.push({ event, weight })
    this.#weight += weight
    while (this.#events.length > MOST_CAPTURED || this.#weight > MOST_WEIGHT) {
      this.#weight -= this.#events.shift()?.weight ?? 0
    }
  }

  events(): TapEvent[] {
    return this.#events.map(({ event }) => event)
  }

  /** Hands those of its events that fit to another capture. */
  copyTo(other: Capture<Collector>, fits: (event: TapEvent) => boolean): void {
    other.header = this.header
    for (const { event, weight } of this.#events) if (fits(event)) other.take(event, weight)
  }
}
