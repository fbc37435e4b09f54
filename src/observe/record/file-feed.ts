import type { Writable } from 'node:stream'
import { FEED_LIMITS, Feed } from '../tap/feed.ts'

export interface FeedOwner {
  /** Whether the disk has room for another event. If not, the owner has counted it. */
  admits(): boolean
  missed(count: number): void
}

const NEVER = Number.POSITIVE_INFINITY
// The owner's bound, which spans files, comes first. This one is for lines that are still to be encoded.
const LIMITS = { ...FEED_LIMITS, backlog: 3 * FEED_LIMITS.backlog, heartbeatMs: NEVER, stallTimeoutMs: NEVER }

/** The lines on their way to one file of the traffic log. */
export class FileFeed extends Feed {
  /** About the bytes that it has taken. `present` events are left out, or a large fleet would fill file after file. */
  size = 0
  readonly #owner: FeedOwner

  constructor(sink: Writable, owner: FeedOwner) {
    super(sink, undefined, LIMITS)
    this.#owner = owner
  }

  override admits(isLarge?: boolean): boolean {
    return this.#owner.admits() && super.admits(isLarge)
  }

  override miss(cause: string, count = 1): void {
    this.#owner.missed(count)
    super.miss(cause, count)
  }

  override send(json: string): void {
    const before = this.size
    super.send(json)
    this.size = json.startsWith('{"type":"present"') ? before : before + json.length
  }

  override sendInTurns(...line: Parameters<Feed['sendInTurns']>): void {
    // As base64.
    this.size += (line[1] * 4) / 3
    super.sendInTurns(...line)
  }
}
