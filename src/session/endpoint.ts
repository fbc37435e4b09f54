import type { Link, LinkListener } from '../wire/link.ts'
import { LARGEST_PACKET } from '../wire/protocol.ts'
import type { PeerActivity, Traffic } from './context.ts'
import type { Inbox, PacketReader } from './inbox.ts'
import { Outbox } from './outbox.ts'

export interface EndpointReader extends PacketReader {
  /** Puts the bytes in the inbox. */
  take(chunk: Buffer): void
}

export interface EndpointOwner {
  /** The peer will send no more, though its inbox may not be through yet. */
  hungUp(endpoint: Endpoint): void
  linkClosed(): void
}

/** One end of a session, the device's or the broker's: its link, with an inbox and an outbox. */
export class Endpoint implements LinkListener, PeerActivity {
  readonly inbox: Inbox
  readonly outbox: Outbox
  readonly traffic: Traffic
  /** What this peer said that it can receive. */
  packetMaximum = LARGEST_PACKET
  aliasMaximum = 0
  /** Its link's, where that escapes topics. */
  growth: Link['growth']
  /** Counts of what came from it. */
  messages = 0
  bytes = 0
  /** For a device: when it last sent anything, and whether the broker has told it why its connection ends. */
  heardAt = 0
  dismissed = false
  readonly #owner: EndpointOwner
  #reader: EndpointReader | undefined

  /** `opposite` is the other peer's inbox. */
  constructor(inbox: Inbox, opposite: Inbox, traffic: Traffic, owner: EndpointOwner) {
    this.inbox = inbox
    this.outbox = new Outbox(inbox, opposite)
    this.traffic = traffic
    this.#owner = owner
  }

  get link(): Link | undefined {
    return this.inbox.link
  }

  readWith(reader: EndpointReader): void {
    this.#reader = this.inbox.reader = reader
  }

  attach(link: Link): void {
    this.inbox.link = link
    this.growth = link.growth
    this.outbox.open(link)
    link.attach(this)
  }

  onData(chunk: Buffer): void {
    if (this.inbox.finished) return
    this.bytes += chunk.length
    this.traffic.bytes += chunk.length
    this.#reader?.take(chunk)
  }

  onEnd(error?: Error): void {
    this.inbox.end(error)
    this.#owner.hungUp(this)
  }

  onDrain(): void {
    this.outbox.drained()
  }

  onClose(): void {
    this.inbox.link = undefined
    this.outbox.closed()
    this.#owner.linkClosed()
  }
}
