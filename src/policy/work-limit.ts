// A client chooses its id, its topics and often its attributes, and the work of a decision can be their size times the
// number of rules. So the work is counted, in units of about a nanosecond. A count, unlike a clock, gives the same answer
// on a busy machine and in `explain`.

const LIMIT = 25_000_000

/** Thrown by `spend`. */
export const OVER_LIMIT = new Error('the decision takes too much work')

const work = { left: Number.POSITIVE_INFINITY }

/** Decisions are synchronous, so one count serves them all. */
export function startCounting(): void {
  work.left = LIMIT
}

export function stopCounting(): void {
  work.left = Number.POSITIVE_INFINITY
}

export function spend(units: number): void {
  work.left -= units
  if (work.left < 0) throw OVER_LIMIT
}
