// Validates a payload on the event loop where that is quick, and on a worker thread where it is not.
import type { Client } from '../../chain/client.ts'
import { deny, type Refusal } from '../../chain/refusal.ts'
import type { PayloadSchema } from './load-schema.ts'
import { metered, OUT_OF_TIME, step } from './meter.ts'
import { parsePayload, schemaProblem } from './payload-problem.ts'
import { judgeInWorker } from './worker-queue.ts'

/** JSON.parse takes a few milliseconds over the worst of this size. */
const MAX_INLINE_BYTES = 64 * 1024
/** Taken before and after parsing, so that the meter times it for a payload of 16 KiB or more. */
const PARSING_STEPS = 32

function judgeInline(applying: PayloadSchema[], payload: Buffer): Refusal | undefined {
  step(PARSING_STEPS)
  const parsed = parsePayload(payload)
  step(PARSING_STEPS)
  for (const { rule, source, validate } of applying) {
    if (!validate) throw OUT_OF_TIME
    // For the code between its steps, which is at most all of it.
    step(1 + (source.length >> 10))
    const problem = typeof parsed === 'string' ? parsed : schemaProblem(validate, parsed.data)
    if (problem) return deny(problem, { code: 'bad-payload', rule })
  }
  return undefined
}

export function judgePayload(
  applying: PayloadSchema[],
  payload: Buffer,
  client: Client,
): Refusal | undefined | Promise<Refusal | undefined> {
  const { length } = payload
  const verdict = length > MAX_INLINE_BYTES ? OUT_OF_TIME : metered(length, () => judgeInline(applying, payload))
  return verdict === OUT_OF_TIME ? judgeInWorker(applying, payload, client) : verdict
}
