import type { FoldedLog } from '../../runtime/folded-log.ts'
import { onAbort } from './abort.ts'
import type { Connection } from './connection.ts'
import type { Connector } from './connector.ts'
import type { Envelope } from './outgoing.ts'
import { aborted, PublishError } from './publish-error.ts'

interface Entry {
  readonly envelope: Envelope
  readonly payload: Buffer
  /** How often it has been sent. */
  sends: number
  /** Its caller has the outcome, though the broker may still owe an answer. */
  settled: boolean
  settle(error?: PublishError): void
}

const QUEUE = { messages: 10_000, bytes: 32 * 2 ** 20 }
/** In milliseconds. A connection that has lasted `longest` starts the backoff afresh. */
const BACKOFF = { first: 100, longest: 5000 }
/** A connection that acknowledges nothing for this long is given up. */
const STALL_MS = 30_000
/** A broker may hang up over one message, each time. That must not hold up the others for ever. */
const MOST_SENDS = 3
/** The CONNACK codes that mean "not now": unavailable, busy, over a quota or a rate. */
const PASSING_REFUSALS: unknown[] = [3, 0x88, 0x89, 0x97, 0x9f]

const sizeOf = ({ envelope, payload }: Pick<Entry, 'envelope' | 'payload'>): number => envelope.size + payload.length

/** The queue in front of one connection of the proxy's own. It connects whenever something waits. */
export class Publisher {
  readonly #connector: Connector
  readonly #log: FoldedLog
  #waiting = new Set<Entry>()
  readonly #inFlight = new Set<Entry>()
  #bytes = 0
  #connection: Connection | undefined
  #state: 'down' | 'connecting' | 'up' | 'resting' | 'closed' = 'down'
  #failures = 0
  #lastFailure: string | undefined
  #rest: NodeJS.Timeout | undefined
  #stall: NodeJS.Timeout | undefined
  #pumping = false

  constructor(connector: Connector, log: FoldedLog) {
    this.#connector = connector
    this.#log = log
  }

  get idle(): boolean {
    return this.#waiting.size + this.#inFlight.size === 0
  }

  publish(envelope: Envelope, payload: Buffer): Promise<void> {
    const { signal, timeout } = envelope
    const size = sizeOf({ envelope, payload })
    if (this.#waiting.size + this.#inFlight.size >= QUEUE.messages || this.#bytes + size > QUEUE.bytes) {
      const message = `at most ${QUEUE.messages} messages and ${QUEUE.bytes / 2 ** 20} MiB may wait for the broker`
      return Promise.reject(new PublishError('queue-full', message))
    }
    return new Promise((resolve, reject) => {
      const ignoreSignal = onAbort(signal, () => entry.settle(aborted(signal)))
      const timer = setTimeout(() => {
        const why = this.#state === 'up' || !this.#lastFailure ? '' : `: ${this.#lastFailure}`
        entry.settle(new PublishError('timeout', `the broker did not acknowledge within ${timeout} ms${why}`))
      }, timeout)
      const entry: Entry = {
        envelope,
        payload,
        sends: 0,
        settled: false,
        settle: (error) => {
          entry.settled = true
          clearTimeout(timer)
          ignoreSignal()
          if (this.#waiting.delete(entry)) this.#bytes -= size
          if (error) reject(error)
          else resolve()
        },
      }
      this.#waiting.add(entry)
      this.#bytes += size
      this.#pump()
    })
  }

  #pump(): void {
    if (this.#state === 'down' && this.#waiting.size > 0) void this.#serve()
    const connection = this.#connection
    if (!connection || this.#pumping) return
    this.#pumping = true
    for (const entry of this.#waiting) {
      // What is sent again goes alone, so that a message that breaks the connection takes no other with it.
      const [oldest] = this.#inFlight
      const alone = entry.sends > 0 || (oldest?.sends ?? 0) > 1
      if (!connection.usable || this.#inFlight.size >= (alone ? 1 : connection.window)) break
      this.#send(connection, entry)
    }
    this.#pumping = false
  }

  #send(connection: Connection, entry: Entry): void {
    this.#waiting.delete(entry)
    this.#inFlight.add(entry)
    entry.sends++
    this.#stall ??= setTimeout(() => connection.cut('the broker stopped acknowledging'), STALL_MS)
    connection.send(entry.envelope, entry.payload, (error) => {
      if (connection !== this.#connection || !this.#inFlight.delete(entry)) return
      this.#bytes -= sizeOf(entry)
      if (entry.envelope.qos > 0) this.#failures = 0
      if (this.#inFlight.size === 0) this.#stopStallWatch()
      else this.#stall?.refresh()
      entry.settle(error)
      this.#pump()
    })
  }

  #stopStallWatch(): void {
    clearTimeout(this.#stall)
    this.#stall = undefined
  }

  get #closed(): boolean {
    return this.#state === 'closed'
  }

  /** The life of one connection, and the pause after it. */
  async #serve(): Promise<void> {
    this.#state = 'connecting'
    try {
      const connection = await this.#connector.connect()
      if (this.#closed) return await connection.leave()
      const began = performance.now()
      this.#state = 'up'
      this.#connection = connection
      this.#pump()
      await connection.closed
      if (performance.now() - began > BACKOFF.longest) this.#failures = 0
      this.#lost(connection.ending)
    } catch (error) {
      const { message, reasonCode } = error as PublishError
      this.#lastFailure = message
      if (reasonCode !== undefined && !PASSING_REFUSALS.includes(reasonCode)) {
        for (const entry of this.#waiting) entry.settle(error as PublishError)
      }
    }
    if (this.#closed) return
    this.#log.line('warn', 'proxy.publish has no connection', {
      reason: this.#lastFailure,
      waiting: this.#waiting.size,
    })
    this.#state = 'resting'
    const pause = Math.min(BACKOFF.first * 2 ** this.#failures++, BACKOFF.longest) * (0.5 + Math.random() / 2)
    this.#rest = setTimeout(() => {
      this.#state = 'down'
      this.#pump()
    }, pause)
  }

  /** The session is gone too, so only QoS 1 allows sending again. */
  #lost(reason: string): void {
    const unanswered = [...this.#inFlight]
    this.#connection = undefined
    this.#lastFailure = reason
    this.#stopStallWatch()
    this.#inFlight.clear()
    this.#waiting = new Set([...unanswered, ...this.#waiting])
    for (const entry of unanswered) {
      if (!entry.settled && entry.envelope.qos === 1 && entry.sends < MOST_SENDS) continue
      entry.settle(new PublishError('connection-lost', `${reason}; the message may or may not have arrived`))
    }
  }

  async close(): Promise<void> {
    this.#state = 'closed'
    this.#connector.stop()
    clearTimeout(this.#rest)
    this.#stopStallWatch()
    const error = new PublishError('closed', 'the proxy closed before the broker acknowledged')
    for (const entry of [...this.#inFlight, ...this.#waiting]) entry.settle(error)
    await this.#connection?.leave()
  }
}
