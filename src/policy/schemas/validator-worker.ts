// The thread that validates what is too large or too slow for the event loop.
import { type MessagePort, parentPort } from 'node:worker_threads'
import type { ValidateFunction } from 'ajv'
import { OUT_OF_TIME, withTimeout } from './meter.ts'
import { parsePayload, schemaProblem } from './payload-problem.ts'
import { loadValidator } from './validator.ts'

export interface ValidatorRequest {
  payload: Uint8Array
  sources: string[]
  deadlineMs: number
}

/** `index` is that of the schema which refuses. `starved` means that the machine was too busy to tell. */
export type ValidatorReply = { index: number; problem: string } | 'fits' | 'starved' | 'out-of-memory'

const SECOND_TRY_MS = 4000
const MAX_CACHED_CHARACTERS = 16 * 2 ** 20
const validators = new Map<string, ValidateFunction>()
let cachedCharacters = 0

function validatorOf(source: string): ValidateFunction {
  const known = validators.get(source)
  if (known) return known
  if (cachedCharacters > MAX_CACHED_CHARACTERS) {
    validators.clear()
    cachedCharacters = 0
  }
  const validate = loadValidator(source)
  validators.set(source, validate)
  cachedCharacters += source.length
  return validate
}

function judge({ payload, sources, deadlineMs }: ValidatorRequest): ValidatorReply {
  const parsed = parsePayload(Buffer.from(payload.buffer, payload.byteOffset, payload.length))
  if (typeof parsed === 'string') return { index: 0, problem: parsed }
  const applying = sources.map(validatorOf)
  const { data } = parsed
  let index = 0
  function validate(): ValidatorReply {
    for (; index < applying.length; index++) {
      const problem = schemaProblem(applying[index] as ValidateFunction, data)
      if (problem) return { index, problem }
    }
    return 'fits'
  }
  // A timeout is by the clock. If the process got little CPU meanwhile, the payload is not to blame.
  for (const timeoutMs of [deadlineMs, SECOND_TRY_MS]) {
    const before = process.cpuUsage()
    const reply = withTimeout(timeoutMs, validate)
    if (reply !== OUT_OF_TIME) return reply
    const { user, system } = process.cpuUsage(before)
    if ((user + system) / 1000 >= deadlineMs / 2)
      return { index: Math.min(index, sources.length - 1), problem: 'payload takes too long to validate' }
  }
  return 'starved'
}

const port = parentPort as MessagePort
port.on('message', (request: ValidatorRequest) => {
  try {
    port.postMessage(judge(request))
  } catch (error) {
    // A regular expression that repeats a group overflows its stack on megabytes of text.
    if (!(error instanceof RangeError)) throw error
    port.postMessage('out-of-memory' satisfies ValidatorReply)
  }
})
