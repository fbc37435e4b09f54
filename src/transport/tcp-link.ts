// This rests on the private `_handle` of Node's sockets. Where that differs, the ordinary stream serves.
import { readSync, writeSync } from 'node:fs'
import { type OnReadOpts, Socket, type SocketConstructorOpts } from 'node:net'
import { bulkTurnOver } from './bulk-turn.ts'
import { writesLag } from './large-write.ts'
import type { Stages } from './read-gate.ts'
import { linkOf, SocketLink } from './socket-link.ts'

/** What every connection may read at once, however many have input. */
const FIRST_READ = 32 * 1024
/** Most packets then lie whole within one read, and need no second copy to be put together. */
const STREAM_READ = 512 * 1024
/** Within one large packet. */
const LONGEST_READ = 2 ** 20
// Below this, a loop beats the view that Buffer's copy has to allocate.
const SHORT_READ = 128
const shared = Buffer.allocUnsafeSlow(LONGEST_READ)
const narrow = shared.subarray(0, FIRST_READ)
const wide = shared.subarray(0, STREAM_READ)
/** A few busy links read STREAM_READ at once, which saves each a system call. */
const MOST_WIDE_LINKS = 32
let wideLinks = 0
/** For the socket that has just read. Node asks for it right after the callback, and for a new socket. */
let nextBuffer = narrow

type Handled = Socket & { _handle?: { fd?: number; useUserBuffer?: unknown } | null }

/**
 * The `onread` option for the socket of a TcpLink, which must stay paused until its link is attached. All such sockets read
 * into one buffer. For small packets, a copy out of it costs much less than the allocation behind a `data` event.
 */
export const onread: OnReadOpts = {
  buffer() {
    const buffer = nextBuffer
    nextBuffer = narrow
    return buffer
  },
  callback(this: Socket, size: number) {
    return (linkOf(this) as TcpLink).didRead(size)
  },
}

/** A link over plain TCP. Node's streams cost a small packet more than all of mproxy's own work, so it goes around them. */
export class TcpLink extends SocketLink {
  /** Windows gives sockets none. */
  readonly #descriptor: number
  #hasRead = false
  #wide = false
  /** Whether the stream may hold bytes, which later ones must not overtake. */
  #queued = true

  constructor(socket: Handled, stages?: Stages) {
    super(socket, stages)
    this.#descriptor = socket._handle?.fd ?? -1
  }

  /**
   * For a socket that was accepted paused. A server cannot be told to give its sockets `onread`, so the connection moves to a
   * new socket, by the means that Node's own server uses.
   */
  static accepted(socket: Handled): SocketLink {
    const handle = socket._handle
    if (typeof handle?.useUserBuffer !== 'function') return new SocketLink(socket)
    socket._handle = null
    socket.destroy()
    return new TcpLink(
      new Socket({ handle, onread, allowHalfOpen: true, pauseOnCreate: true } as SocketConstructorOpts),
    )
  }

  /** Returns whether to read on. */
  didRead(first: number): boolean {
    this.gate.scan(shared, 0, first)
    const size = first === FIRST_READ && !this.#wide ? first + this.#readMore() : first
    // Parts of the first packet live as long as the connection, and must not hold on to a slab of Node's pool.
    const chunk = this.#hasRead ? Buffer.allocUnsafe(size) : Buffer.allocUnsafeSlow(size)
    this.#hasRead = true
    if (size > SHORT_READ) shared.copy(chunk, 0, 0, size)
    else for (let at = 0; at < size; at++) chunk[at] = shared[at] as number
    this.deliver(chunk)
    if (size >= STREAM_READ) this.yieldTurn()
    this.afterRead(size)
    this.#setWide(size > FIRST_READ && !this.gate.largePackets && !writesLag() && !this.socket.destroyed)
    if (this.#wide) nextBuffer = wide
    return this.reading
  }

  protected override finish(): void {
    this.#setWide(false)
    super.finish()
  }

  #setWide(wanted: boolean): void {
    if (wanted === this.#wide || (wanted && wideLinks === MOST_WIDE_LINKS)) return
    this.#wide = wanted
    wideLinks += wanted ? 1 : -1
  }

  protected override expectsMore(size: number): boolean {
    return size >= FIRST_READ
  }

  /** Adds to a first read that was full, as far as memory and time allow. Returns the count of bytes. */
  #readMore(): number {
    const { gate } = this
    if (this.#descriptor < 0 || writesLag() || bulkTurnOver()) return 0
    gate.settle()
    if (!gate.admitted && gate.othersWait) return 0
    // Stopping at a large packet's end leaves no beginning of the next, which would live long enough to need a full collection.
    const most = gate.admitted ? Math.min(gate.missing, LONGEST_READ - FIRST_READ) : STREAM_READ - FIRST_READ
    try {
      const count = readSync(this.#descriptor, shared, FIRST_READ, most, null)
      gate.scan(shared, FIRST_READ, FIRST_READ + count)
      return count
    } catch (error) {
      // The kernel reports a reset once. The next read finds only the end.
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') this.error ??= error as Error
      return 0
    }
  }

  override write(buffers: Buffer[]): boolean {
    const socket: Handled = this.socket
    if (this.#queued) this.#queued = socket.writableLength > 0
    // Without its handle the socket is closed, and the descriptor may be another connection's.
    if (buffers.length > 1 || this.#queued || this.#descriptor < 0 || !socket._handle || this.ending || this.error)
      return this.#queue(buffers)
    const buffer = buffers[0] as Buffer
    let written = 0
    try {
      written = writeSync(this.#descriptor, buffer, 0, buffer.length, null)
    } catch {
      // The kernel has no room, or the peer has left. The stream knows what to do about either.
    }
    return written === buffer.length || this.#queue([buffer.subarray(written)])
  }

  #queue(buffers: Buffer[]): boolean {
    this.#queued = true
    return super.write(buffers)
  }
}
