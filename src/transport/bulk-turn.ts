// One allowance of time, for each turn of the event loop, that the large reads and writes of all connections share.

/** Long enough that a few busy connections never meet it, since pausing a socket costs system calls. */
const BULK_TURN_MS = 12

let began: number | undefined
let cpuAtStart = 0
let over = false
const deferred: (() => void)[] = []

function cpuMs(): number {
  const { user, system } = process.cpuUsage()
  return (user + system) / 1000
}

function begin(): number {
  setImmediate(nextTurn)
  cpuAtStart = cpuMs()
  began = performance.now()
  return began
}

function nextTurn(): void {
  began = undefined
  over = false
  for (let count = deferred.length; count > 0 && !bulkTurnOver(); count--) deferred.shift()?.()
}

/** The first call in a turn starts its clock. */
export function bulkTurnOver(): boolean {
  const since = began ?? begin()
  // Time that the machine gave to other programs does not count: shorter turns would only add to its load.
  over ||= performance.now() - since >= BULK_TURN_MS && cpuMs() - cpuAtStart >= BULK_TURN_MS
  return over
}

/** Runs the work in a later turn, after what was deferred before it. */
export function deferBulk(work: () => void): void {
  if (began === undefined) begin()
  deferred.push(work)
}
