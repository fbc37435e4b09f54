import type { Writable } from 'node:stream'
import type { End, GapEvent, Header, Heartbeat } from '../events/types.ts'
import { LineQueue, printableJson } from './line-queue.ts'

export interface FeedLimits {
  /** The bytes that may wait for a watcher. */
  backlog: number
  /** The same for large messages, so that one does not cost all the events behind it. The last may go beyond it. */
  largeBacklog: number
  heartbeatMs: number
  /** A watcher that takes nothing for this long is given up. */
  stallTimeoutMs: number
}

export const FEED_LIMITS: FeedLimits = {
  backlog: 16 * 2 ** 20,
  largeBacklog: 24 * 2 ** 20,
  heartbeatMs: 5000,
  stallTimeoutMs: 600_000,
}

/** The size of a packet from which on it counts as large. */
export const LARGE = 2 ** 20

const BATCH_SIZE = 65_536
const FLUSH_MS = 10
const GAP_EVERY_MS = 250

/** The lines on their way to one watcher. It never makes its caller wait: what does not fit is counted as a gap. */
export class Feed {
  /** While it sends the past, gaps in the live events wait, which keeps the lines in the order of time. */
  holdsGaps = false
  readonly #sink: Writable
  readonly #limits: FeedLimits
  readonly #maxRate: number | undefined
  readonly #ticker: NodeJS.Timeout
  readonly #missed = new Map<GapEvent['cause'], number>()
  readonly #queue = new LineQueue((chunks, isLarge) => this.#encoded(chunks, isLarge))
  #batch = ''
  #flushTimer: NodeJS.Timeout | undefined
  /** Bytes that the sink has been given and has not sent. */
  #unsent = 0
  #unsentLarge = 0
  #sentAt = performance.now()
  #behind = false
  #allowance: number
  #allowanceAt = performance.now()
  readonly #onRoom: (() => void)[] = []
  #ended = false

  constructor(sink: Writable, maxRate: number | undefined, limits: FeedLimits) {
    this.#sink = sink
    this.#limits = limits
    this.#maxRate = maxRate
    this.#allowance = maxRate ?? 0
    this.#ticker = setInterval(() => this.#tick(), Math.min(GAP_EVERY_MS, limits.heartbeatMs)).unref()
    sink.once('close', () => this.#stop())
  }

  get ended(): boolean {
    return this.#ended
  }

  /** Whether the next event may be sent. If not, it is counted, and has cost nothing to encode. */
  admits(isLarge = false): boolean {
    if (this.#usualBacklog + this.#batch.length >= this.#limits.backlog) this.#behind = true
    const isFull = this.#behind || (isLarge && this.#unsentLarge + this.#queue.largeWeight >= this.#limits.largeBacklog)
    const cause = isFull ? 'slow' : this.#isOverRate() ? 'rate' : undefined
    if (cause) this.miss(cause)
    return !cause
  }

  #isOverRate(): boolean {
    if (this.#maxRate === undefined) return false
    const now = performance.now()
    this.#allowance = Math.min(this.#maxRate, this.#allowance + ((now - this.#allowanceAt) / 1000) * this.#maxRate)
    this.#allowanceAt = now
    if (this.#allowance < 1) return true
    this.#allowance--
    return false
  }

  miss(cause: GapEvent['cause'], count = 1): void {
    this.#missed.set(cause, (this.#missed.get(cause) ?? 0) + count)
  }

  /** For a short line. */
  send(json: string): void {
    if (this.#ended) return
    if (!this.#queue.isEmpty) {
      this.sendInTurns([json].values(), json.length, false)
      return
    }
    this.#batch += `${printableJson(json)}\n`
    if (this.#batch.length >= BATCH_SIZE) this.flush()
    else this.#flushTimer ??= setTimeout(() => this.flush(), FLUSH_MS)
  }

  /** For a line that takes long to encode. Later lines wait behind it. `weight` is about the bytes that it holds. */
  sendInTurns(pieces: Iterator<string>, weight: number, isLarge: boolean): void {
    if (this.#ended) return
    this.flush()
    this.#queue.add({ pieces, weight, isLarge })
  }

  #encoded(chunks: Buffer[] | undefined, isLarge: boolean): void {
    for (const chunk of chunks ?? []) this.#write(chunk, isLarge)
    if (!chunks) {
      // In its place, since the feed may have ended meanwhile.
      const gap: GapEvent = { type: 'gap', time: Date.now(), missed: 1, cause: 'size' }
      this.#write(Buffer.from(`${JSON.stringify(gap)}\n`), false)
    }
    if (this.#ended && this.#queue.isEmpty) this.#sink.end()
  }

  say(line: Header | GapEvent | Heartbeat | End): void {
    this.send(JSON.stringify(line))
  }

  /** For what can wait: resolves, in a later turn, once little is waiting or the feed has ended. */
  room(): Promise<void> {
    return new Promise((resolve) => {
      if (this.#ended || this.#usualBacklog <= this.#limits.backlog / 8) setImmediate(resolve)
      else this.#onRoom.push(() => resolve(this.room()))
    })
  }

  flush(): void {
    clearTimeout(this.#flushTimer)
    this.#flushTimer = undefined
    const batch = this.#batch
    this.#batch = ''
    if (batch !== '') this.#write(Buffer.from(batch), false)
  }

  get #usualBacklog(): number {
    return this.#unsent + this.#queue.weight
  }

  get #isWaiting(): boolean {
    return this.#unsent + this.#unsentLarge > 0
  }

  /** As bytes, which wait outside the heap. */
  #write(bytes: Buffer, isLarge: boolean): void {
    const [usual, large] = isLarge ? [0, bytes.length] : [bytes.length, 0]
    if (!this.#isWaiting) this.#sentAt = performance.now()
    this.#unsent += usual
    this.#unsentLarge += large
    this.#sink.write(bytes, () => this.#sent(usual, large))
  }

  #sent(usual: number, large: number): void {
    this.#unsent -= usual
    this.#unsentLarge -= large
    this.#sentAt = performance.now()
    // Not at the first free byte, which would make a gap of every other event.
    if (this.#behind && this.#usualBacklog <= this.#limits.backlog / 2) {
      this.#behind = false
      this.#sayGaps()
    }
    this.#wake()
  }

  #wake(): void {
    for (const onRoom of this.#onRoom.splice(0)) onRoom()
  }

  #sayGaps(): void {
    if (this.holdsGaps) return
    for (const [cause, missed] of this.#missed) this.say({ type: 'gap', time: Date.now(), missed, cause })
    this.#missed.clear()
  }

  #tick(): void {
    const quiet = performance.now() - this.#sentAt
    if (this.#isWaiting && quiet > this.#limits.stallTimeoutMs) this.#sink.destroy()
    if (this.#behind) return
    this.#sayGaps()
    if (!this.#isWaiting && quiet >= this.#limits.heartbeatMs) this.say({ type: 'heartbeat', time: Date.now() })
  }

  end(reason: string): void {
    if (this.#ended) return
    this.#sayGaps()
    this.say({ type: 'end', time: Date.now(), reason })
    this.flush()
    this.#ended = true
    if (this.#queue.isEmpty) this.#sink.end()
    this.#wake()
  }

  #stop(): void {
    this.#ended = true
    this.#batch = ''
    this.#queue.clear()
    clearInterval(this.#ticker)
    clearTimeout(this.#flushTimer)
    this.#wake()
  }
}
