// Notices a device that is behind, and says so in history and in the tap. docs/reference/doctor.md has the thresholds.
import type { Clock, Timer } from '../runtime/clock.ts'
import { counted, formatAge } from '../runtime/text/quantities.ts'
import type { Events } from './events.ts'

const TICK_MS = 1000
/** Less is a burst, or a hiccup of the network. */
const LAG_MS = 3000
/** For one or two messages, which a handler may simply be working on, and for a device that reads, but too slowly. */
const LONG_LAG_MS = 10_000
const FEW_MESSAGES = 2
const LONGEST_SILENCE_MS = 60_000

type Notes = Pick<Events, 'note'>

export const isUnacknowledged = (messages: number, waited: number): boolean =>
  waited >= (messages > FEW_MESSAGES ? LAG_MS : LONG_LAG_MS)

/** Tells of a lag when it begins, and then at doubling intervals of up to a minute. */
class LagNotes {
  readonly #notes: Notes
  readonly #code: string
  #dueAt = 0

  constructor(notes: Notes, code: string) {
    this.#notes = notes
    this.#code = code
  }

  lasts(duration: number, detail: string): void {
    if (duration < this.#dueAt) return
    this.#dueAt = duration + Math.min(duration, LONGEST_SILENCE_MS)
    this.#notes.note({ code: this.#code, detail: `${detail} for ${formatAge(duration)}` })
  }

  /** Gives the note only if the lag was told of. */
  ends(code?: string): void {
    if (this.#dueAt > 0 && code) this.#notes.note({ code, detail: 'it has caught up' })
    this.#dueAt = 0
  }
}

/** Made at a connection's first wait for a rate. A second counts as held back if half of it was spent waiting. */
export class RateWatch {
  readonly #clock: Clock
  readonly #notes: LagNotes
  #timer: Timer | undefined
  #waitingSince: number | undefined
  #waited = 0
  #held = 0

  constructor(notes: Notes, clock: Clock) {
    this.#clock = clock
    this.#notes = new LagNotes(notes, 'throttled')
  }

  set(waiting: boolean): void {
    const now = this.#clock.now()
    this.#waited += now - (this.#waitingSince ?? now)
    this.#waitingSince = waiting ? now : undefined
    if (waiting) this.#timer ??= this.#clock.after(TICK_MS, () => this.#tick())
  }

  #tick(): void {
    this.set(this.#waitingSince !== undefined)
    this.#held = this.#waited >= TICK_MS / 2 ? this.#held + TICK_MS : 0
    this.#waited = 0
    if (this.#held >= LAG_MS) this.#notes.lasts(this.#held, 'it has been held back by a rate')
    else this.#notes.ends()
    const goesOn = this.#held > 0 || this.#waitingSince !== undefined
    this.#timer = goesOn ? this.#clock.after(TICK_MS, () => this.#tick()) : undefined
  }

  cancel(): void {
    this.#timer?.cancel()
  }
}

/** For a device whose socket is full. It is asked once a second, by the watch for stalls. */
export class ReadWatch {
  readonly #notes: LagNotes
  #progress = -1
  #full = 0
  #still = 0

  constructor(notes: Notes) {
    this.#notes = new LagNotes(notes, 'not-reading')
  }

  /** `progress` changes whenever a packet has been passed to the device. */
  tick(isFull: boolean, progress: number): void {
    this.#still = isFull && progress === this.#progress ? this.#still + TICK_MS : TICK_MS
    this.#full = isFull ? this.#full + TICK_MS : 0
    this.#progress = isFull ? progress : -1
    if (!isFull) this.#notes.ends('reading-again')
    else if (this.#still >= LAG_MS)
      this.#notes.lasts(this.#full, 'it has stopped reading, and its socket has been full')
    else if (this.#full >= LONG_LAG_MS)
      this.#notes.lasts(this.#full, 'it reads too slowly, and its socket has been full')
  }
}

export interface Unanswered {
  /** The same value for as long as the same delivery is the oldest that awaits the device. Undefined for none. */
  readonly oldest: unknown
  readonly count: number
  /** The device's input waits in mproxy, and may hold the answer. */
  readonly mayHaveAnswered: boolean
}

/** Looks once a second at the deliveries that await the device, so that no message needs a timestamp. */
export class AckWatch {
  readonly #clock: Clock
  readonly #notes: LagNotes
  readonly #unanswered: Unanswered
  #timer: Timer | undefined
  #oldest: unknown
  #waited = 0

  constructor(notes: Notes, clock: Clock, unanswered: Unanswered) {
    this.#clock = clock
    this.#notes = new LagNotes(notes, 'not-acknowledging')
    this.#unanswered = unanswered
  }

  delivered(): void {
    if (this.#timer) return
    this.#oldest = this.#unanswered.oldest
    this.#timer = this.#clock.after(TICK_MS, () => this.#tick())
  }

  #tick(): void {
    const { oldest, count, mayHaveAnswered } = this.#unanswered
    if (oldest === undefined || oldest !== this.#oldest) {
      this.#waited = 0
      this.#notes.ends('acknowledging-again')
    } else if (!mayHaveAnswered) {
      this.#waited += TICK_MS
      if (isUnacknowledged(count, this.#waited)) {
        this.#notes.lasts(this.#waited, `it has left ${counted(count, 'message')} unacknowledged, the oldest`)
      }
    }
    this.#timer = undefined
    if (oldest !== undefined) this.delivered()
  }

  cancel(): void {
    this.#timer?.cancel()
  }
}
