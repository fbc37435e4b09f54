import type { Clock, Timer } from '../runtime/clock.ts'
import { readAck, readControlType } from '../wire/control.ts'
import { type Framer, firstByte } from '../wire/framer.ts'
import { PUBREL, WireError } from '../wire/protocol.ts'
import { Hold } from './inbox.ts'
import type { Pipeline } from './pipeline.ts'

// Mosquitto takes 20 by default, and drops the next.
const MOST_UNRELEASED = 16
const STALL_MS = 2000

/**
 * Keeps QoS 2 publishes that have piled up behind a hook or a rate from reaching the broker as one burst. Before MQTT 5, a
 * broker cannot say how many it takes without their PUBREL. Those come behind the pile, so they are let past it.
 */
export class ReleaseWindow {
  readonly #up: Pipeline
  readonly #clock: Clock
  readonly #unreleased = new Set<number>()
  /** The PUBRELs that have been passed on ahead of their turn, and are still in the inbox. */
  readonly #early = new Set<number>()
  /** Reads the inbox's input ahead of it. */
  #ahead: Framer | undefined
  #stall: Timer | undefined
  /** The device sends no PUBREL until it has more PUBRECs, so it makes such bursts by itself. */
  #givenUp = false

  constructor(up: Pipeline, clock: Clock) {
    this.#up = up
    this.#clock = clock
  }

  /** A QoS 2 publish has been passed on. */
  passed(id: number): void {
    const { inbox } = this.#up.sender
    this.#unreleased.add(id)
    if (this.#unreleased.size < MOST_UNRELEASED || this.#givenUp) return
    if (!inbox.delayed || inbox.ended || inbox.framer.backlog === 0) return
    this.#ahead ??= inbox.framer.fork()
    inbox.hold(Hold.unreleased)
    this.#stall ??= this.#clock.after(STALL_MS, () => this.#giveUp())
    this.#readAhead()
  }

  /** To be called with each chunk, before the inbox gets it. */
  arriving(chunk: Buffer): void {
    if (this.#up.sender.inbox.idle && !this.#stall) this.#ahead = undefined
    this.#ahead?.push(chunk)
    this.#readAhead()
  }

  /** The inbox has come to a PUBREL. Returns whether that has been passed on already. */
  reached(id: number): boolean {
    if (this.#early.delete(id)) return true
    this.#unreleased.delete(id)
    return false
  }

  cancel(): void {
    this.#stall?.cancel()
    this.#stall = undefined
  }

  #readAhead(): void {
    const ahead = this.#ahead
    const up = this.#up
    try {
      while (ahead?.next()) {
        if (firstByte(ahead) >> 4 !== PUBREL) continue
        const { id } = readAck(ahead, readControlType(ahead, up.state.version, 'up'), up.state.version)
        if (this.#early.has(id) || !this.#unreleased.delete(id)) continue
        this.#early.add(id)
        up.received(ahead)
        up.pass(ahead)
      }
    } catch (error) {
      // The inbox will come to it, after all that is valid.
      if (!(error instanceof WireError)) throw error
      this.#giveUp()
    }
    if (this.#stall && this.#unreleased.size < MOST_UNRELEASED) this.#resume()
  }

  #giveUp(): void {
    this.#givenUp = true
    this.#ahead = undefined
    this.#resume()
  }

  #resume(): void {
    this.cancel()
    this.#up.sender.inbox.free(Hold.unreleased)
  }
}
