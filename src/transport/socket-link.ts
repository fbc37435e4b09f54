// biome-ignore-all lint/complexity/noThisInStatic: the static methods are event handlers, whose `this` is the socket
import { Socket } from 'node:net'
import { countBuffer } from '../runtime/memory/buffers.ts'
import { EMPTY } from '../wire/encode.ts'
import type { Link, LinkListener } from '../wire/link.ts'
import { bulkTurnOver, deferBulk } from './bulk-turn.ts'
import { type Done, LARGE_WRITE, LargeWrite } from './large-write.ts'
import { FROM_BROKER, FROM_DEVICE, ReadGate, type Stages } from './read-gate.ts'
import { UnfinishedPacket } from './unfinished-packet.ts'

/** After `end()`: how long output may take to leave, and then how long the peer may take to end its side. */
export const LINGER = { unsent: 60_000, sent: 5_000 }

/** For both ends. Keep-alive finds the dead peers that set no MQTT keep-alive. */
export const SOCKET_OPTIONS = { allowHalfOpen: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: 60_000 }

/** Below this mean size, copying buffers into one is cheaper than queueing each for a writev. */
const COPY_BELOW = 1024

/** For a write that has to queue: a few bytes of Node's pool would keep a whole slab alive, and count for little. */
function unpooled(buffer: Buffer): Buffer {
  if (buffer.length >= COPY_BELOW) return buffer
  const copy = Buffer.allocUnsafeSlow(buffer.length)
  buffer.copy(copy)
  return copy
}

/** TLS gives at most 16 KiB at a time. */
const BULK_READ = 8 * 1024

const LINK = Symbol('link')
type Linked = Socket & { [LINK]: SocketLink }

export const linkOf = (socket: Socket): SocketLink => (socket as Linked)[LINK]

/**
 * A link over any socket, by Node's streams. There are two for each connection, so all sockets share one set of handlers, which find
 * their link on the socket.
 */
export class SocketLink implements Link {
  protected readonly socket: Socket
  protected listener: LinkListener | undefined
  protected error: Error | undefined
  /** The listener has had `onEnd`. */
  protected finished = false
  protected readonly gate: ReadGate
  /** Whether the socket is being read. */
  protected reading = false
  readonly #fromBroker: boolean
  #unfinished: UnfinishedPacket | undefined
  #paused = false
  #yielding = false
  #closed = false
  #lagging = false
  #linger: NodeJS.Timeout | undefined

  constructor(socket: Socket, stages: Stages = FROM_DEVICE) {
    this.gate = new ReadGate(stages, this)
    this.#fromBroker = stages === FROM_BROKER
    this.socket = socket
    ;(socket as Linked)[LINK] = this
    socket._write = SocketLink.#write
    socket._writev = SocketLink.#writev
    socket.on('error', SocketLink.#onError).on('close', SocketLink.#onClose)
  }

  attach(listener: LinkListener): void {
    this.listener = listener
    const { socket } = this
    if (this.#closed) {
      process.nextTick(() => this.#release())
      return
    }
    socket.on('data', SocketLink.#onData).on('end', SocketLink.#onEnd)
    if (socket.readableEnded) process.nextTick(() => this.finish())
    else this.resume()
  }

  write(buffers: Buffer[]): boolean {
    const { socket } = this
    if (this.#linger || this.error || !socket.writable) return true
    this.send(socket.writableLength === 0 ? buffers : buffers.map(unpooled))
    // Not what socket.write returns: that is false after any large write, even one that the kernel took whole.
    if (socket.writableLength < socket.writableHighWaterMark) return true
    if (!this.#lagging) socket.once('drain', SocketLink.#onDrain)
    this.#lagging = true
    return false
  }

  peerGone(): boolean {
    // An empty write sends nothing, but fails on a connection that was reset.
    if (!this.error && this.socket.writable && this.socket.writableLength === 0) this.socket.write(EMPTY)
    return this.error !== undefined
  }

  pause(): void {
    this.#paused = true
    this.updateReading()
  }

  resume(): void {
    this.#paused = false
    this.updateReading()
  }

  updateReading(): void {
    // Others must not wait for a link that its listener holds up. One that is ending has a time limit to keep.
    if (this.#paused || this.#linger) this.gate.release()
    const reading = !(this.#paused || this.#yielding || this.gate.waiting || this.blocked)
    if (reading === this.reading) return
    this.reading = reading
    this.setReading(reading)
  }

  /** An empty chunk counts as a sign of life, so the session keeps the broker from timing the device out. */
  heldBack(): void {
    if (!this.finished) this.listener?.onData(EMPTY)
  }

  compact(): boolean {
    return this.#unfinished?.share() ?? false
  }

  end(): void {
    if (this.#linger || this.socket.destroyed) return
    this.#cutOffAfter(LINGER.unsent)
    this.sendEnd(() => this.#cutOffAfter(LINGER.sent))
    // Closing a socket that has unread input sends a reset, which can destroy what the peer has not read yet.
    if (this.listener) this.resume()
  }

  destroy(): void {
    this.socket.destroy()
  }

  protected get ending(): boolean {
    return this.#linger !== undefined
  }

  /** A subclass's own reason not to read. */
  protected get blocked(): boolean {
    return false
  }

  protected setReading(reading: boolean): void {
    if (this.finished) return
    if (reading) this.socket.resume()
    else this.socket.pause()
  }

  /** libuv would read up to 32 more times before it served any other socket. */
  protected yieldTurn(): void {
    if (this.#yielding) return
    this.#yielding = true
    deferBulk(() => {
      this.#yielding = false
      this.updateReading()
    })
  }

  protected send(buffers: Buffer[]): void {
    const { socket } = this
    if (buffers.length === 1) {
      socket.write(buffers[0] as Buffer)
      return
    }
    let size = 0
    for (const buffer of buffers) size += buffer.length
    if (size < buffers.length * COPY_BELOW) {
      socket.write(Buffer.concat(buffers, size))
      return
    }
    socket.cork()
    for (const buffer of buffers) socket.write(buffer)
    socket.uncork()
  }

  protected sendEnd(sent: () => void): void {
    this.socket.end(sent)
  }

  protected receive(chunk: Buffer): void {
    this.gate.scan(chunk, 0, chunk.length)
    this.deliver(chunk)
    this.afterRead(chunk.length)
  }

  protected deliver(chunk: Buffer): void {
    if (this.#unfinished) {
      if (this.#unfinished.add(chunk)) return
      this.#deliverUnfinished()
    }
    this.listener?.onData(chunk)
  }

  /** Whether all input passes through `deliver`. */
  protected get deliversReads(): boolean {
    return true
  }

  #deliverUnfinished(): void {
    const chunks = this.#unfinished?.take() ?? []
    this.#unfinished = undefined
    for (const chunk of chunks) this.listener?.onData(chunk)
  }

  /** Whether another read is likely to follow this one at once. */
  protected expectsMore(size: number): boolean {
    return size >= BULK_READ
  }

  protected afterRead(size: number, buffered = 0): void {
    countBuffer(size)
    if (this.expectsMore(size) && bulkTurnOver()) {
      this.gate.deferred = true
      this.yieldTurn()
    }
    this.gate.settle(buffered)
    if (this.gate.waiting && this.#fromBroker && this.deliversReads)
      this.#unfinished ??= new UnfinishedPacket(this.gate.missing)
    this.updateReading()
  }

  /** Hands over what Node had read for a socket that was paused when it broke. */
  protected salvage(): void {
    for (let chunk = this.socket.read(); chunk !== null; chunk = this.socket.read()) this.receive(chunk)
  }

  protected finish(): void {
    if (this.finished || !this.listener) return
    this.#deliverUnfinished()
    this.finished = true
    this.gate.release()
    this.listener.onEnd(this.error)
  }

  #cutOffAfter(delay: number): void {
    clearTimeout(this.#linger)
    if (!this.socket.destroyed) this.#linger = setTimeout(() => this.socket.destroy(), delay)
  }

  #release(): void {
    this.socket.off('data', SocketLink.#onData)
    if (!this.finished) this.salvage()
    this.finish()
    this.gate.release()
    this.listener?.onClose()
  }

  /**
   * Node destroys a socket whose write fails, and with it what the peer sent last: a DISCONNECT, or the reason why it
   * left. So that failure is only noted, and the link ends when its input does.
   */
  #wrote(done: Done, error?: NodeJS.ErrnoException | null): void {
    const peerLeft = error?.code === 'EPIPE' || error?.code === 'ECONNRESET'
    if (peerLeft) this.error ??= error
    done(peerLeft ? null : error)
  }

  static #write(this: Linked, chunk: Buffer, encoding: BufferEncoding, done: Done): void {
    const wrote: Done = (error) => this[LINK].#wrote(done, error)
    if (chunk.length > LARGE_WRITE) new LargeWrite(this, [chunk], wrote).send()
    else Socket.prototype._write.call(this, chunk, encoding, wrote)
  }

  static #writev(this: Linked, chunks: { chunk: Buffer; encoding: BufferEncoding }[], done: Done): void {
    const wrote: Done = (error) => this[LINK].#wrote(done, error)
    if (this.writableLength <= LARGE_WRITE) {
      Socket.prototype._writev?.call(this, chunks, wrote)
      return
    }
    const buffers = chunks.map(({ chunk }) => (typeof chunk === 'string' ? Buffer.from(chunk) : chunk))
    // The stream keeps these entries until the write is done.
    for (const entry of chunks) entry.chunk = EMPTY
    new LargeWrite(this, buffers, wrote).send()
  }

  static #onData(this: Linked, chunk: Buffer): void {
    this[LINK].receive(chunk)
  }

  static #onEnd(this: Linked): void {
    this[LINK].finish()
  }

  static #onDrain(this: Linked): void {
    const link = this[LINK]
    link.#lagging = false
    link.listener?.onDrain()
  }

  static #onError(this: Linked, error: Error): void {
    this[LINK].error ??= error
  }

  static #onClose(this: Linked): void {
    const link = this[LINK]
    if (link.#closed) return
    link.#closed = true
    clearTimeout(link.#linger)
    if (link.listener) link.#release()
  }
}
