import type { Denial } from '../chain/refusal.ts'
import { readControlType } from '../wire/control.ts'
import { bytesOf, type Frame, Framer, firstByte } from '../wire/framer.ts'
import type { Link, LinkListener } from '../wire/link.ts'
import { Outlet } from '../wire/outlet.ts'
import { LazyPacket } from '../wire/packet.ts'
import { type Direction, LARGEST_PACKET, PUBLISH, PUBREL } from '../wire/protocol.ts'
import { editedSize, type PublishEdit, type PublishView, writePublish } from '../wire/publish.ts'
import type { Traffic } from './context.ts'
import type { Publishes } from './publishes.ts'
import type { Session } from './session.ts'

/** The reasons why a side's next packet may have to wait. */
export const Hold = {
  /** For a hook's promise. */
  hook: 1,
  /** The broker has not accepted the client yet. */
  handshake: 2,
  /** The other side does not take what it is sent. */
  receiverLags: 4,
  /** This side does not take mproxy's own replies. */
  repliesLag: 8,
  /** Too many publishes await their acknowledgement. */
  unacknowledged: 16,
  /** Too many SUBSCRIBE and UNSUBSCRIBE packets await their answer. */
  unanswered: 32,
  /** The `on…` hooks have fallen behind. */
  observers: 64,
  /** Other connections are having their turn. */
  turn: 128,
  /** For good. */
  finished: 256,
} as const

const FOR_A_PEER = Hold.receiverLags | Hold.repliesLag | Hold.unacknowledged | Hold.unanswered
const FOR_HOOKS = Hold.hook | Hold.observers
// A side that waits is still read up to here, so that a short wait costs no system call, and a hang-up is noticed.
const MOST_BACKLOG = 65_536
const MOST_UNREAD_REPLIES = 65_536
// However small a write is, it keeps a slab of Node's pool alive until it has left.
const WRITE_OVERHEAD = 1024
const NO_DENIALS: readonly Denial[] = []

/** One end of a session: its link, the pipeline of the packets that come from it, and what is to be written to it. */
export abstract class Side implements LinkListener {
  readonly session: Session
  /** Of the packets that come from this side. */
  readonly direction: Direction
  readonly framer = new Framer()
  readonly outlet = new Outlet()
  /** What this peer said that it can receive. */
  packetMaximum = LARGEST_PACKET
  aliasMaximum = 0
  /** Counts of what came from it. */
  messages = 0
  bytes = 0
  /** How often it has been written to. */
  writes = 0
  /** Counts the pumps that got through a packet. */
  progress = 0
  /** Refusals that the next trace of this direction will carry. */
  denials: Denial[] | undefined
  /** Its input is over, though not all of it may have been handled. */
  ended = false
  protected error: Error | undefined
  readonly #traffic: Traffic
  #link: Link | undefined
  #writable = false
  #holds = 0
  #pumping = false
  #paused = false
  #lagging = false
  #unreadReplies = 0

  constructor(session: Session, direction: Direction) {
    this.session = session
    this.direction = direction
    this.#traffic = session.context.traffic[direction]
  }

  abstract readonly publishes: Publishes
  abstract get opposite(): Side
  /** Handles a frame while the session is not open yet. */
  protected abstract greet(): boolean
  protected abstract handleControl(frame: Frame, type: number): void
  /** All its input has been handled. */
  protected abstract exhausted(): void
  protected abstract fail(error: unknown): void

  attach(link: Link): void {
    this.#link = link
    this.#writable = true
    link.attach(this)
  }

  get linked(): boolean {
    return this.#link !== undefined
  }

  get writable(): boolean {
    return this.#writable
  }

  get waitsForPeer(): boolean {
    return (this.#holds & FOR_A_PEER) !== 0 && !this.finished
  }

  get waitsForHooks(): boolean {
    return (this.#holds & FOR_HOOKS) !== 0
  }

  get finished(): boolean {
    return (this.#holds & Hold.finished) !== 0
  }

  /** No packet of it is on its way through. */
  get quiet(): boolean {
    return !(this.#holds & Hold.hook) && this.framer.backlog === 0 && !this.framer.midFrame
  }

  onData(chunk: Buffer): void {
    if (this.finished) return
    this.bytes += chunk.length
    this.#traffic.bytes += chunk.length
    this.framer.push(chunk)
    this.pump()
  }

  onEnd(error?: Error): void {
    this.ended = true
    this.error = error
    this.pump()
  }

  onDrain(): void {
    this.#lagging = false
    this.#unreadReplies = 0
    this.free(Hold.repliesLag)
    this.opposite.free(Hold.receiverLags)
  }

  onClose(): void {
    this.#link = undefined
    this.#writable = false
    this.onDrain()
    this.session.linkClosed()
  }

  hold(reason: number): void {
    this.#holds |= reason
    if (reason & FOR_A_PEER) this.session.watchStall()
  }

  free(reason: number): void {
    if ((this.#holds & reason) === 0) return
    this.#holds &= ~reason
    this.pump()
  }

  /** The packets after the one at hand wait until other connections have been served. */
  giveWay(): void {
    this.hold(Hold.turn)
    this.session.context.clock.soon(() => this.free(Hold.turn))
  }

  /** Calls `next` with the value: now, or when it has come. Until then, this side's later packets wait. */
  whenReady<T>(value: T | Promise<T>, next: (value: T) => void): void {
    if (!(value instanceof Promise)) {
      next(value)
      return
    }
    this.#holds |= Hold.hook
    value.then(
      (result) => {
        this.#holds &= ~Hold.hook
        if (!this.finished) this.pump(() => next(result))
      },
      (error) => this.fail(error),
    )
  }

  /** Handles packets until they run out or one has to wait, then writes what that has produced. */
  protected pump(first?: () => void): void {
    if (this.#pumping) return
    this.#pumping = true
    try {
      first?.()
      while (this.#holds === 0 && this.#step()) this.progress = (this.progress + 1) & 0x3fff_ffff
      if (this.#holds === 0 && this.ended && this.framer.backlog === 0) this.exhausted()
    } catch (error) {
      this.fail(error)
    }
    this.#pumping = false
    this.#pauseIfBehind()
    this.session.pumped((this.#holds & Hold.hook) !== 0)
  }

  #step(): boolean {
    const { framer, session } = this
    if (!session.open) return this.greet()
    if (!framer.next()) return false
    if (firstByte(framer) >> 4 === PUBLISH) this.publishes.handle(framer)
    else this.handleControl(framer, readControlType(framer, session.version, this.direction))
    return true
  }

  /** A PUBREL follows this side's own publish. The other acknowledgements answer the opposite side's. */
  protected handleAck(frame: Frame, type: number): void {
    if (type === PUBREL) this.publishes.acknowledgements.release(frame)
    else this.opposite.publishes.acknowledgements.answer(frame, type)
  }

  #pauseIfBehind(): void {
    const behind = this.framer.backlog > MOST_BACKLOG
    if (behind === this.#paused) return
    this.#paused = behind
    if (behind) this.#link?.pause()
    else this.#link?.resume()
  }

  flush(): void {
    const parts = this.outlet.take()
    if (!parts || !this.#writable) return
    this.writes++
    if (this.#link?.write(parts) === false && this.#writable) {
      this.#lagging = true
      this.opposite.hold(Hold.receiverLags)
    }
    if (!this.#lagging) this.#unreadReplies = 0
    else if (this.#unreadReplies > 0) this.#unreadReplies += WRITE_OVERHEAD
    if (this.#unreadReplies > MOST_UNREAD_REPLIES) this.hold(Hold.repliesLag)
  }

  /** Ignores whatever else comes from this side. It is still read, since closing on unread data resets the connection. */
  finish(): void {
    this.#holds |= Hold.finished
    this.framer.clear()
    this.#pauseIfBehind()
  }

  /** Writes what is left, then ends the link. */
  endLink(): void {
    this.flush()
    if (!this.#writable) return
    this.#writable = false
    this.#link?.end()
    this.onDrain()
  }

  destroyLink(): void {
    this.#link?.destroy()
  }

  // What becomes of a packet from this side: it is `received` once it is known to be valid, then passed or dropped.

  received(frame: Frame, topic?: string): void {
    const { packets } = this.#traffic
    const type = firstByte(frame) >> 4
    packets[type] = (packets[type] as number) + 1
    if (this.direction === 'up' && this.session.context.chain.steps.onPacket.length > 0) {
      this.#showHooks(bytesOf(frame), topic)
    }
  }

  pass(frame: Frame): void {
    if (this.session.closed) return
    this.opposite.outlet.forward(frame)
    if (!this.session.watched) return
    const bytes = bytesOf(frame)
    this.trace(bytes, bytes)
  }

  passAs(received: Buffer, sent: Buffer): void {
    if (this.session.closed) return
    this.opposite.outlet.add(sent)
    this.trace(received, sent)
  }

  drop(frame: Frame): void {
    if (this.session.watched) this.trace(bytesOf(frame), undefined)
  }

  passPublish(view: PublishView, edit: PublishEdit | undefined, deviceTopic: string, brokerTopic: string): void {
    const { outlet } = this.opposite
    let start = 0
    if (edit) start = writePublish(outlet, view, edit)
    else outlet.forward(view)
    if (!this.session.watched) return
    const received = bytesOf(view)
    const sent = edit ? outlet.batch.subarray(start, start + editedSize(view, edit)) : received
    this.trace(received, sent, deviceTopic, brokerTopic)
  }

  dropPublish(view: PublishView, deviceTopic: string | undefined, brokerTopic: string | undefined): void {
    if (this.session.watched) this.trace(bytesOf(view), undefined, deviceTopic, brokerTopic)
  }

  /** Sends this side a packet of mproxy's own. */
  reply(packet: Buffer): void {
    if (!this.#writable) return
    this.#unreadReplies += packet.length
    this.outlet.add(packet)
    this.opposite.trace(undefined, packet)
  }

  /** Shows a packet of this side's direction to those who watch. */
  trace(received: Buffer | undefined, sent: Buffer | undefined, deviceTopic?: string, brokerTopic?: string): void {
    const { session, direction } = this
    if (!session.watched || !session.identified) return
    const denials = this.denials ?? NO_DENIALS
    this.denials = undefined
    session.context.tap?.packet(session, { direction, received, sent, deviceTopic, brokerTopic, denials })
    if (direction === 'down' && sent && this.opposite.writable) this.#showHooks(sent, deviceTopic)
  }

  #showHooks(bytes: Buffer, topic: string | undefined): void {
    const { context, client, version } = this.session
    const { chain } = context
    if (chain.steps.onPacket.length === 0) return
    chain.notify(chain.steps.onPacket, client, new LazyPacket(bytes, version, topic), this.direction, bytes.length)
  }
}
