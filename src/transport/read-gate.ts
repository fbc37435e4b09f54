import { Budget, type Claimant } from '../runtime/memory/budget.ts'

const MIB = 2 ** 20
/** A packet up to this size never waits. */
const LARGE_PACKET = 96 * 1024
/** A header alone reserves nothing: this much of the packet must have come. */
const BEGUN = 8 * 1024
/** For a WebSocket message, whose size `ws` does not tell. */
const ASSUMED_SIZE = 16 * MIB

/** To read a packet up to `upTo` bytes takes a reservation in `budget`. */
export type Stages = readonly { upTo: number; budget: Budget }[]

/**
 * A broker sends what it announces, so all of the packet is reserved at once. A silent link soon gives way: a kernel that
 * is short of memory drops segments, and that link then waits seconds for a retransmission, while the links behind it in the
 * queue hold the memory that the kernel lacks.
 */
export const FROM_BROKER: Stages = [{ upTo: Number.POSITIVE_INFINITY, budget: new Budget(24 * MIB, 50, 20) }]

/** A device reserves more only as it sends more, so that announcing large packets takes little from the others. */
export const FROM_DEVICE: Stages = [MIB / 4, 2 * MIB, Number.POSITIVE_INFINITY].map((upTo, index) => ({
  upTo,
  budget: new Budget((index + 2) * 8 * MIB, 100),
}))

interface GatedLink {
  updateReading(): void
  /** The peer is sending, and is not being read. */
  heldBack(): void
  /** Makes what it has of the current packet take little memory. Returns false if it cannot. */
  compact(): boolean
}

/**
 * Follows the packet boundaries in one link's input, and says when the link must stop reading because too many large packets
 * are being put together already. What it has not read waits in the kernel and with the sender.
 */
export class ReadGate implements Claimant {
  progress = 0
  waiting = false
  deferred = false
  /** The bytes that the current packet still lacks; 0 between packets and within a header. */
  missing = 0
  readonly #stages: Stages
  readonly #link: GatedLink
  /** Of the current packet, without its header. */
  #length = 0
  /** How far the next byte of the remaining length is shifted; -1 outside a header. */
  #shift = -1
  /** The last stage that it has asked for, or -1. */
  #stage = -1
  /** Whether the packet or message that it asked for is complete. */
  #completed = false

  constructor(stages: Stages, link: GatedLink) {
    this.#stages = stages
    this.#link = link
  }

  /** Whether it has leave to read a large packet. */
  get admitted(): boolean {
    return this.#stage >= 0 && !this.waiting
  }

  /** Whether the current packet, or else the last, is a large one. */
  get largePackets(): boolean {
    return this.#length > LARGE_PACKET
  }

  get othersWait(): boolean {
    return this.#stages.some(({ budget }) => budget.exhausted)
  }

  /** Takes note of MQTT bytes. Judging them is left to the framer. */
  scan(bytes: Buffer, start: number, end: number): void {
    this.progress += end - start
    let at = start + this.missing
    if (at > end) {
      this.missing = at - end
      return
    }
    this.#completed = true
    let shift = this.#shift
    let length = this.#length
    while (at < end) {
      if (shift < 0) {
        shift = length = 0
        if (++at === end) break
      }
      const byte = bytes[at++] as number
      length |= (byte & 0x7f) << shift
      if (byte < 0x80 || shift === 21) {
        at += length
        shift = -1
      } else shift += 7
    }
    this.#shift = shift
    this.#length = length
    this.missing = at - end
  }

  /** Reserves and releases after a read. `buffered` is what has come of a WebSocket message that is not whole yet. */
  settle(buffered = 0): void {
    if (this.#completed) this.release()
    this.#completed = false
    if (this.waiting) return
    const size = this.missing > 0 ? this.#length : 0
    const received = size - this.missing + buffered
    if (size > LARGE_PACKET && received >= BEGUN) this.#ask(received, size)
    else if (buffered > LARGE_PACKET / 2) this.#ask(received, ASSUMED_SIZE)
  }

  release(): void {
    const stage = this.#stage
    if (stage < 0) return
    this.#stage = -1
    this.waiting = false
    this.#stages[stage]?.budget.release(this)
    this.#stages[stage - 1]?.budget.release(this)
  }

  granted(): void {
    this.waiting = false
    this.#stages[this.#stage - 1]?.budget.release(this)
    this.#link.updateReading()
  }

  stillWaiting(): void {
    this.#link.heldBack()
  }

  suspend(): boolean {
    if (!this.#link.compact()) return false
    this.#stage--
    return true
  }

  #ask(received: number, size: number): void {
    const current = this.#stages[this.#stage]
    if (current && received < current.upTo) return
    const next = this.#stages[++this.#stage] as Stages[number]
    if (next.budget.reserve(this, Math.min(size, next.upTo))) current?.budget.release(this)
    else this.waiting = true
  }
}
