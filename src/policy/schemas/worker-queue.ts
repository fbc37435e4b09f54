// Payloads wait here for the one worker thread. Senders take turns, so that none of them can crowd out the rest.
// This is no WorkQueue, which predicts waits from one usual service time: here a sender chooses the cost of its own work,
// from microseconds to seconds, and a costly payload would have everybody's cheap ones refused.
import type { Client } from '../../chain/client.ts'
import { deny, type Refusal } from '../../chain/refusal.ts'
import { Thread } from '../../runtime/thread.ts'
import { Turn } from '../../runtime/turns.ts'
import type { PayloadSchema } from './load-schema.ts'
import type { ValidatorReply, ValidatorRequest } from './validator-worker.ts'

const MIB = 2 ** 20
const DEADLINE_MS = { base: 500, perMiB: 200 }
/** Beyond the deadline, for starting the thread and parsing. */
const GRACE_MS = 10_000
const IDLE_MS = 10_000
const HEAP = { maxOldGenerationSizeMb: 192, maxYoungGenerationSizeMb: 8 }
const COPIED_AT_ONCE = MIB / 2
const MAX_WAIT_MS = 3000
const MAX_WAITING = { payloads: 4096, bytes: 64 * MIB }
const TOO_MUCH_MEMORY = 'payload takes too much memory to validate'

interface Job {
  applying: PayloadSchema[]
  payload: Buffer
  expiry: NodeJS.Timeout
  resolve(verdict: Refusal | undefined): void
}

const thread = new Thread<ValidatorRequest, ValidatorReply>(
  new URL('./validator-worker.ts', import.meta.url),
  HEAP,
  IDLE_MS,
)
/** By sender, in the order of their turns. */
const waiting = new Map<string, Set<Job>>()
const held = { payloads: 0, bytes: 0 }
let working = false

const notNow = (detail: string) => deny('the payload cannot be validated now', { code: 'unavailable', detail })

/** Fresh memory is slow to write to: 16 MiB at once would hold up the other clients. */
async function copyInTurns(payload: Buffer): Promise<Uint8Array<ArrayBuffer>> {
  const copy = new Uint8Array(payload.length)
  const turn = new Turn()
  for (let at = 0; at < payload.length; at += COPIED_AT_ONCE) {
    // A large payload yields early, since this turn has just put the packet together.
    if (turn.over || at === COPIED_AT_ONCE) await turn.next()
    copy.set(payload.subarray(at, at + COPIED_AT_ONCE), at)
  }
  return copy
}

async function run({ applying, payload }: Job): Promise<Refusal | undefined> {
  const refuse = (reason: string, index = 0) => deny(reason, { code: 'bad-payload', rule: applying[index]?.rule })
  const deadlineMs = DEADLINE_MS.base + (DEADLINE_MS.perMiB * payload.length) / MIB
  try {
    const copy = await copyInTurns(payload)
    const request = { payload: copy, sources: applying.map(({ source }) => source), deadlineMs }
    const reply = await thread.ask(request, deadlineMs + GRACE_MS, [copy.buffer])
    if (reply === 'fits') return undefined
    if (reply === 'out-of-memory') return refuse(TOO_MUCH_MEMORY)
    return reply === 'starved' ? notNow('the machine is too busy') : refuse(reply.problem, reply.index)
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException
    return code === 'ERR_WORKER_OUT_OF_MEMORY' ? refuse(TOO_MUCH_MEMORY) : notNow(message)
  }
}

function remove(sender: string, job: Job): void {
  const jobs = waiting.get(sender)
  if (!jobs?.delete(job)) return
  if (jobs.size === 0) waiting.delete(sender)
  clearTimeout(job.expiry)
  held.payloads--
  held.bytes -= job.payload.length
}

async function work(): Promise<void> {
  working = true
  for (const [sender, [job]] of waiting) {
    if (!job) continue
    remove(sender, job)
    job.resolve(await run(job))
    // To the back, behind those who came meanwhile. The loop visits it again there.
    const rest = waiting.get(sender)
    if (rest && waiting.delete(sender)) waiting.set(sender, rest)
  }
  working = false
}

export async function judgeInWorker(
  applying: PayloadSchema[],
  payload: Buffer,
  client: Client,
): Promise<Refusal | undefined> {
  const sender = `${client.tenant}\0${client.username ?? client.id}`
  const isFull = held.payloads >= MAX_WAITING.payloads || held.bytes >= MAX_WAITING.bytes
  if (isFull) return notNow('too many payloads are waiting for the worker')
  return new Promise((resolve) => {
    const expire = () => {
      remove(sender, job)
      resolve(notNow('the worker is busy'))
    }
    const job: Job = { applying, payload, resolve, expiry: setTimeout(expire, MAX_WAIT_MS) }
    waiting.set(sender, (waiting.get(sender) ?? new Set<Job>()).add(job))
    held.payloads++
    held.bytes += payload.length
    if (!working) void work()
  })
}
