// Bounds the time that validation keeps its thread. Validators are synchronous, so one meter serves them all.
import { createContext, Script } from 'node:vm'
import { TURN_MS } from '../../runtime/turns.ts'

/** A small payload takes fewer steps than this, and so never pays for reading the clock. */
const STEPS_PER_READING = 512
/** What one payload may take once others have used up this turn of the event loop. */
const LATE_MS = 0.1

export const OUT_OF_TIME = Symbol('out of time')
const NEEDS_TIMEOUT = Symbol('needs a timeout')

let metering = false
let stepsLeft = 0
let stepWeight = 1
let lastReading = 0
let msLeft = 0
let spentThisTurn = 0

function spend(ms: number): void {
  if (spentThisTurn === 0 && ms > 0) {
    setImmediate(() => {
      spentThisTurn = 0
    })
  }
  spentThisTurn += ms
}

export function readClock(): void {
  stepsLeft = STEPS_PER_READING
  if (!metering) return
  const now = performance.now()
  const elapsed = lastReading === 0 ? 0 : now - lastReading
  lastReading = now
  spend(elapsed)
  msLeft -= elapsed
  if (msLeft < 0) throw OUT_OF_TIME
}

export function step(count = 1): void {
  stepsLeft -= count * stepWeight
  if (stepsLeft < 0) readClock()
}

/** Call before work that takes no steps and may not end. */
export function requireTimeout(): void {
  if (metering) throw NEEDS_TIMEOUT
}

let sandbox: { context: { work?: (() => unknown) | undefined }; script: Script } | undefined

/** Interrupts even a regular expression. It starts a timer thread, which costs far more than a small payload does. */
export function withTimeout<Result>(ms: number, work: () => Result): Result | typeof OUT_OF_TIME {
  sandbox ??= { context: createContext({}), script: new Script('work()') }
  sandbox.context.work = work
  try {
    return sandbox.script.runInContext(sandbox.context, { timeout: Math.ceil(ms) })
  } catch (error) {
    if (Object(error).code === 'ERR_SCRIPT_EXECUTION_TIMEOUT') return OUT_OF_TIME
    throw error
  } finally {
    sandbox.context.work = undefined
  }
}

/** Runs the validation of a payload of this many bytes, and gives up before it would hold up other clients. */
export function metered<Result>(bytes: number, work: () => Result): Result | typeof OUT_OF_TIME {
  const late = spentThisTurn > 2 * TURN_MS
  metering = true
  stepsLeft = STEPS_PER_READING
  // One step may go through the whole payload.
  stepWeight = 1 + (bytes >> 10)
  lastReading = 0
  msLeft = late ? LATE_MS : TURN_MS
  try {
    return work()
  } catch (error) {
    if (error !== OUT_OF_TIME && error !== NEEDS_TIMEOUT) throw error
    if (error === OUT_OF_TIME || late) return OUT_OF_TIME
  } finally {
    metering = false
  }
  const began = performance.now()
  const result = withTimeout(TURN_MS, work)
  spend(performance.now() - began)
  return result
}
