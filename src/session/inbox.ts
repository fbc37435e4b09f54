import type { Clock } from '../runtime/clock.ts'
import { countBuffer } from '../runtime/memory/buffers.ts'
import { TURN_MS } from '../runtime/turns.ts'
import { Framer } from '../wire/framer.ts'
import type { Link } from '../wire/link.ts'

/** The reasons why the next packet may have to wait. */
export const Hold = {
  /** For a hook's promise, or for the time to ask it again. */
  hook: 1,
  /** The broker has not accepted the client yet. */
  handshake: 2,
  /** The other peer does not take what it is sent. */
  receiverLags: 4,
  /** This peer does not take mproxy's own replies. */
  repliesLag: 8,
  /** Too many publishes await their acknowledgement. */
  unacknowledged: 16,
  /** Too many SUBSCRIBE and UNSUBSCRIBE packets await their answer. */
  unanswered: 32,
  /** The `on…` hooks have fallen behind. */
  observers: 64,
  /** Other connections are having their turn. */
  turn: 128,
  /** Too many QoS 2 publishes await their PUBREL, which lies further on in the input. */
  unreleased: 256,
  /** For good. */
  finished: 512,
} as const

const FOR_A_PEER = Hold.receiverLags | Hold.repliesLag | Hold.unacknowledged | Hold.unanswered
const FOR_HOOKS = Hold.hook | Hold.observers
// An inbox that waits is still filled up to here, so that a short wait costs no system call, and a hang-up is noticed.
const MOST_BACKLOG = 65_536
const MOST_BACKLOG_BEFORE_PUBREL = 4 * 2 ** 20
// The clock is read once for so much work: a few dozen small packets, or one large one.
const WORK_PER_LOOK = 4096
const WORK_PER_PACKET = 96

/** Knows what the packets in an inbox mean. */
export interface PacketReader {
  /** Handles the next packet. Returns false where none is whole. */
  step(): boolean
  /** The peer has ended, and all that it sent has been handled. */
  exhausted(): void
  fail(error: unknown): void
}

export interface InboxOwner {
  /** The inbox has handled what it could. */
  pumped(waitsForHook: boolean): void
  /** It has begun to wait for a peer, or has stopped reading. */
  stalled(): void
}

/** The handling of one packet that may take long. It yields a promise to wait for it, and nothing where it can pause. */
export type Job<Result = void> = Generator<Promise<unknown> | undefined, Result, unknown>

/** What a peer has sent and has not been handled yet: the order, the waits, and the backpressure on its socket. */
export class Inbox {
  readonly framer = new Framer(countBuffer)
  /** Counts the packets that were handled. */
  progress = 0
  /** Its input is over, though not all of it may have been handled. */
  ended = false
  error: Error | undefined
  /** Whether its socket is not being read. */
  paused = false
  /** Whether any of its input has had to wait, and so reached the other peer later than it was sent. */
  delayed = false
  link: Link | undefined
  reader: PacketReader | undefined
  readonly #clock: Clock
  readonly #owner: InboxOwner
  #holds = 0
  #pumping = false
  /** Tells the wait at hand from one that was given up. */
  #waits = 0
  #work = 0
  #turnBegan: number | undefined

  constructor(clock: Clock, owner: InboxOwner) {
    this.#clock = clock
    this.#owner = owner
  }

  get waitsForPeer(): boolean {
    return (this.#holds & FOR_A_PEER) !== 0 && !this.finished
  }

  get waitsForHooks(): boolean {
    return (this.#holds & FOR_HOOKS) !== 0
  }

  /** A packet has been taken out, and is not through yet. */
  get midPacket(): boolean {
    return (this.#holds & (Hold.hook | Hold.turn)) !== 0
  }

  get finished(): boolean {
    return (this.#holds & Hold.finished) !== 0
  }

  /** No whole packet is in it, or on its way through. */
  get idle(): boolean {
    return !this.midPacket && this.framer.backlog === 0
  }

  get empty(): boolean {
    return this.idle && !this.framer.midFrame
  }

  push(chunk: Buffer): void {
    this.framer.push(chunk)
    this.#turnBegan = undefined
    this.#pump()
  }

  end(error: Error | undefined): void {
    this.ended = true
    this.error = error
    this.#pump()
  }

  hold(reason: number): void {
    this.#holds |= reason
    if (reason & FOR_A_PEER) this.#owner.stalled()
  }

  free(reason: number): void {
    if ((this.#holds & reason) === 0) return
    this.#holds &= ~reason
    this.delayed ||= this.framer.backlog > 0
    this.#pump()
  }

  /** The packets after the one at hand, and `next` before them, wait until other connections have been served. */
  giveWay(next?: () => void): void {
    this.#holds |= Hold.turn
    this.delayed = true
    const wait = this.#waits
    this.#clock.soon(() => {
      this.#holds &= ~Hold.turn
      this.#turnBegan = undefined
      if (!this.finished) this.#pump(wait === this.#waits ? next : undefined)
    })
  }

  /** Calls `next` with the value: now, or when it has come. Until then, later packets wait. */
  whenReady<T>(value: T | Promise<T>, next: (value: T) => void): void {
    if (!(value instanceof Promise)) {
      next(value)
      return
    }
    this.#holds |= Hold.hook
    this.delayed = true
    const wait = this.#waits
    value.then(
      (result) => {
        if (wait !== this.#waits) return
        this.#holds &= ~Hold.hook
        if (!this.finished) this.#pump(() => next(result))
      },
      (error) => this.reader?.fail(error),
    )
  }

  /** Runs a job to its end, over as many turns as it takes. Until then, later packets wait. */
  run(job: Job, value?: unknown): void {
    for (let step = job.next(value); !step.done && !this.finished; step = job.next()) {
      if (step.value) this.whenReady(step.value, (result) => this.run(job, result))
      else if (this.#turnIsOver()) this.giveWay(() => this.run(job))
      else continue
      return
    }
  }

  /** Drops the packet that waits for a hook, and goes on with the next. */
  stopWaiting(): void {
    this.#waits++
    this.free(FOR_HOOKS | Hold.unreleased)
  }

  /** Ignores whatever else comes. The socket is still read, since closing on unread data resets the connection. */
  finish(): void {
    this.#holds |= Hold.finished
    this.framer.clear()
    this.#pauseIfBehind()
  }

  /** Handles packets until they run out or one has to wait. */
  #pump(first?: () => void): void {
    const { reader, framer } = this
    if (this.#pumping || !reader) return
    this.#pumping = true
    try {
      first?.()
      while (this.#holds === 0 && reader.step()) {
        this.progress = (this.progress + 1) & 0x3fff_ffff
        this.#work += framer.end - framer.start + WORK_PER_PACKET
        if (this.#work < WORK_PER_LOOK) continue
        this.#work = 0
        if (framer.backlog > 0 && !(this.#holds & Hold.turn) && this.#turnIsOver()) this.giveWay()
      }
      if (this.#holds === 0 && this.ended && framer.backlog === 0) reader.exhausted()
    } catch (error) {
      reader.fail(error)
    }
    this.#pumping = false
    this.#pauseIfBehind()
    this.#owner.pumped((this.#holds & Hold.hook) !== 0)
  }

  // A turn goes on across a hook's promise: one that is ready at once does not let the event loop serve anyone else.
  #turnIsOver(): boolean {
    const now = this.#clock.now()
    this.#turnBegan ??= now
    return Math.abs(now - this.#turnBegan) >= TURN_MS
  }

  #pauseIfBehind(): void {
    const behind = this.framer.backlog > (this.#holds & Hold.unreleased ? MOST_BACKLOG_BEFORE_PUBREL : MOST_BACKLOG)
    if (behind === this.paused) return
    this.paused = behind
    if (behind) {
      this.link?.pause()
      this.#owner.stalled()
    } else this.link?.resume()
  }
}
