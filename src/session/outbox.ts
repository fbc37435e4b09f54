import type { Link } from '../wire/link.ts'
import { Outlet } from '../wire/outlet.ts'
import { Hold, type Inbox } from './inbox.ts'

const MOST_UNREAD_REPLIES = 65_536
// However small a write is, it keeps a slab of Node's pool alive until it has left.
const WRITE_OVERHEAD = 1024

/** What is to be written to a peer. While that peer lags, it holds up the inboxes that feed it. */
export class Outbox {
  readonly outlet = new Outlet()
  /** How often it has written. */
  writes = 0
  /** The inbox of the same peer, whose packets mproxy may answer itself. */
  readonly #own: Inbox
  readonly #source: Inbox
  #link: Link | undefined
  #lagging = false
  #unreadReplies = 0

  constructor(own: Inbox, source: Inbox) {
    this.#own = own
    this.#source = source
  }

  get writable(): boolean {
    return this.#link !== undefined
  }

  open(link: Link): void {
    this.#link = link
  }

  /** Adds a packet of mproxy's own. */
  reply(packet: Buffer): void {
    this.#unreadReplies += packet.length
    this.outlet.add(packet)
  }

  flush(): void {
    const parts = this.outlet.take()
    if (!parts || !this.#link) return
    this.writes++
    if (!this.#link.write(parts) && this.writable) {
      this.#lagging = true
      this.#source.hold(Hold.receiverLags)
    }
    if (!this.#lagging) this.#unreadReplies = 0
    else if (this.#unreadReplies > 0) this.#unreadReplies += WRITE_OVERHEAD
    if (this.#unreadReplies > MOST_UNREAD_REPLIES) this.#own.hold(Hold.repliesLag)
  }

  drained(): void {
    this.#lagging = false
    this.#unreadReplies = 0
    this.#own.free(Hold.repliesLag)
    this.#source.free(Hold.receiverLags)
  }

  /** Writes what is left, then ends the link. */
  end(): void {
    this.flush()
    const link = this.#link
    if (!link) return
    this.#link = undefined
    link.end()
    this.drained()
  }

  closed(): void {
    this.#link = undefined
    this.drained()
  }
}
