import { Duplex } from 'node:stream'
import type { Aedes, Client } from 'aedes'
import type { Link, LinkListener } from '../wire/link.ts'
import { joined, packetsIn } from './packets.ts'
import { LINGER } from './socket-link.ts'

const HIGH_WATER_MARK = 64 * 1024

/**
 * A link to Aedes, in memory.
 *
 * Aedes handles all packets of one read at the same time. A DISCONNECT then overtakes the messages before it, and a
 * message that is overtaken by a later one is dropped as a duplicate. It reads again only when it has finished, so this
 * link gives it one packet for each read.
 */
export class EmbeddedLink implements Link {
  readonly #connection: Duplex
  readonly #client: Client
  #listener: LinkListener | undefined
  /** Toward Aedes; the packets before `#next` have been read. */
  #queue: Buffer[] = []
  #next = 0
  #queuedBytes = 0
  #offered: Buffer | null = null
  #aedesIsIdle = true
  #lagging = false
  #paused = false
  /** Lets Aedes write again. */
  #release: (() => void) | undefined
  #linger: NodeJS.Timeout | undefined
  #error: Error | undefined
  #closed = false

  constructor(aedes: Aedes) {
    const connection = new Duplex({
      writableHighWaterMark: HIGH_WATER_MARK,
      writev: (chunks, done) => {
        this.#listener?.onData(joined(chunks.map(({ chunk }) => chunk)))
        if (this.#paused) this.#release = done
        else done()
      },
      destroy: (error, done) => {
        // What Aedes wrote last may still wait behind a pause or a cork.
        const rest = (connection as Duplex & { writableBuffer: { chunk: Buffer }[] }).writableBuffer
        const tail = Buffer.concat(rest.map(({ chunk }) => chunk))
        this.#error = error ?? undefined
        process.nextTick(() => this.#close(tail))
        done(error)
      },
    })
    connection.read = (size) => (size === 0 ? null : this.#read())
    this.#connection = connection
    this.#client = aedes.handle(connection)
  }

  attach(listener: LinkListener): void {
    this.#listener = listener
    if (this.#closed) process.nextTick(() => this.#close())
  }

  write(buffers: Buffer[]): boolean {
    if (this.#linger || this.#connection.destroyed) return true
    for (const buffer of buffers) {
      // A copy, or a retained message would keep the whole read that it came in.
      for (const packet of packetsIn(buffer)) this.#queue.push(Buffer.from(packet))
      this.#queuedBytes += buffer.length
    }
    this.#feedSoon()
    this.#lagging ||= this.#queuedBytes >= HIGH_WATER_MARK
    return !this.#lagging
  }

  pause(): void {
    this.#paused = true
  }

  resume(): void {
    this.#paused = false
    if (this.#release) process.nextTick(this.#release)
    this.#release = undefined
  }

  end(): void {
    if (this.#linger || this.#connection.destroyed) return
    this.#linger = setTimeout(() => this.destroy(), LINGER.unsent)
    this.resume()
    this.#feedSoon()
  }

  destroy(): void {
    this.#connection.destroy()
  }

  #read(): Buffer | null {
    const packet = this.#offered
    this.#offered = null
    // While it connects a client, Aedes reads once before it has finished.
    if (!packet && !this.#client.connecting) {
      this.#aedesIsIdle = true
      this.#feedSoon()
    }
    return packet
  }

  // Not at once: Aedes may be reading from within its parser, and a session expects no call back from `write`.
  #feedSoon(): void {
    if (this.#aedesIsIdle) queueMicrotask(() => this.#feed())
  }

  #feed(): void {
    if (!this.#aedesIsIdle || this.#connection.destroyed) return
    const packet = this.#queue[this.#next]
    if (!packet) {
      if (this.#linger) this.destroy()
      return
    }
    if (++this.#next * 2 >= this.#queue.length) {
      this.#queue = this.#queue.slice(this.#next)
      this.#next = 0
    }
    this.#queuedBytes -= packet.length
    this.#aedesIsIdle = false
    this.#offered = packet
    this.#connection.emit('readable')
    if (this.#lagging && this.#queuedBytes === 0) {
      this.#lagging = false
      this.#listener?.onDrain()
    }
  }

  #close(tail?: Buffer): void {
    this.#closed = true
    this.#queue = []
    clearTimeout(this.#linger)
    if (tail?.length) this.#listener?.onData(tail)
    this.#listener?.onEnd(this.#error)
    this.#listener?.onClose()
  }
}
