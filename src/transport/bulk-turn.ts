// One allowance of time, for each turn of the event loop, that the large reads and writes of all connections share.

/** Long enough that a few busy connections never meet it, since pausing a socket costs system calls. */
const BULK_TURN_MS = 12

let began: number | undefined
const deferred: (() => void)[] = []

function begin(): number {
  setImmediate(nextTurn)
  began = performance.now()
  return began
}

function nextTurn(): void {
  began = undefined
  for (let count = deferred.length; count > 0 && !bulkTurnOver(); count--) deferred.shift()?.()
}

/** The first call in a turn starts its clock. */
export function bulkTurnOver(): boolean {
  const since = began ?? begin()
  return performance.now() - since >= BULK_TURN_MS
}

/** Runs the work in a later turn, after what was deferred before it. */
export function deferBulk(work: () => void): void {
  if (began === undefined) begin()
  deferred.push(work)
}
