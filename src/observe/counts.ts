import { Traffic } from '../session/context.ts'
import { END_CAUSES, type EndCause } from '../session/ending.ts'

/** The upper bounds, in seconds, of the buckets for the time that async hooks take. */
export const WAIT_BUCKETS = [0.001, 0.005, 0.025, 0.1, 0.5, 1, 2.5, 5, 10]

export class Waits {
  /** Not cumulative. The last is for what is above all bounds. */
  readonly buckets = new Float64Array(WAIT_BUCKETS.length + 1)
  seconds = 0

  add(seconds: number): void {
    let bucket = 0
    while (seconds > (WAIT_BUCKETS[bucket] ?? Number.POSITIVE_INFINITY)) bucket++
    this.buckets[bucket] = (this.buckets[bucket] as number) + 1
    this.seconds += seconds
  }
}

/** Values by two labels. Both come from the config, never from a device, which bounds the table. */
export class Table<T> {
  readonly #rows = new Map<string, Map<string, T>>()
  readonly #make: () => T

  constructor(make: () => T) {
    this.#make = make
  }

  at(first: string, second: string): T {
    const found = this.#rows.get(first)?.get(second)
    if (found) return found
    const made = this.#make()
    this.#rows.set(first, (this.#rows.get(first) ?? new Map<string, T>()).set(second, made))
    return made
  }

  *[Symbol.iterator](): Generator<[first: string, second: string, value: T]> {
    for (const [first, row] of this.#rows) for (const [second, value] of row) yield [first, second, value]
  }
}

const tally = (): { count: number } => ({ count: 0 })

/** All that a proxy counts, in plain numbers. The metrics read them when they are scraped. */
export class Counts {
  readonly traffic = { up: new Traffic(), down: new Traffic() }
  connections = 0
  connectionsTotal = 0
  readonly endings = Object.fromEntries(END_CAUSES.map((cause) => [cause, 0])) as Record<EndCause, number>
  /** By action, and by whom. */
  readonly denied = new Table(tally)
  readonly shadowDenied = new Table(tally)
  readonly retries = new Table(tally)
  /** Publishes that were still waiting when their session ended. */
  droppedMessages = 0
  /** By hook and phase. */
  readonly hookFaults = new Table(tally)
  readonly hookWaits = new Table(() => new Waits())
  dialFailures = 0
  /** As the last readiness probe found. */
  brokersAnswer = true
  readonly reloads = { success: 0, failure: 0 }
  lastReloadSucceeded = true
  streamDrops = 0
  readonly audit = { dropped: 0, failing: false }
  readonly record = { dropped: 0, failing: false }
  draining = false
}
