import { printable } from '../../runtime/text/printable.ts'
import { TURN_MS } from '../../runtime/turns.ts'
import { LONGEST_LINE } from '../events/format.ts'

const CHUNK_SIZE = 16_384

/** Most lines are plain ASCII, which is quicker to see than to escape. */
export const printableJson = (json: string): string => (/[^ -~]/.test(json) ? printable(json) : json)

export interface QueuedLine {
  pieces: Iterator<string>
  /** About the bytes that it holds while it waits. */
  weight: number
  isLarge: boolean
}

/** The queues that have work. They share one turn, so that more watchers do not make a longer one. */
let busyQueues = 0

/** Encodes lines in order and in turns, for events that would keep the event loop too long at once. */
export class LineQueue {
  readonly #deliver: (chunks: Buffer[] | undefined, isLarge: boolean) => void
  #lines: QueuedLine[] = []
  #next = 0
  #chunks: Buffer[] = []
  #size = 0
  weight = 0
  largeWeight = 0

  /** `deliver` gets each line's bytes, or undefined for one that is too long. */
  constructor(deliver: (chunks: Buffer[] | undefined, isLarge: boolean) => void) {
    this.#deliver = deliver
  }

  get isEmpty(): boolean {
    return this.#next === this.#lines.length
  }

  add(line: QueuedLine): void {
    if (this.isEmpty) {
      busyQueues++
      setImmediate(() => this.#work())
    }
    this.#lines.push(line)
    this[line.isLarge ? 'largeWeight' : 'weight'] += line.weight
  }

  /** Forgets what waits. Nothing may be added afterwards. */
  clear(): void {
    this.#next = this.#lines.length
  }

  #work(): void {
    const until = performance.now() + TURN_MS / busyQueues
    while (!this.isEmpty && performance.now() < until) this.#encodeChunk(this.#lines[this.#next] as QueuedLine)
    this.#lines = this.#lines.slice(this.#next)
    this.#next = 0
    if (this.isEmpty) busyQueues--
    else setImmediate(() => this.#work())
  }

  #encodeChunk({ pieces, weight, isLarge }: QueuedLine): void {
    let text = ''
    let done = false
    while (!done && text.length < CHUNK_SIZE) {
      const piece = pieces.next()
      if (piece.done) done = true
      else text += piece.value
    }
    const chunk = Buffer.from(printableJson(text) + (done ? '\n' : ''))
    this.#chunks.push(chunk)
    this.#size += chunk.length
    const fits = this.#size <= LONGEST_LINE
    if (fits && !done) return
    const chunks = this.#chunks
    this.#chunks = []
    this.#size = 0
    this.#next++
    this[isLarge ? 'largeWeight' : 'weight'] -= weight
    this.#deliver(fits ? chunks : undefined, isLarge)
  }
}
