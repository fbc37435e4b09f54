import type { Clock, Timer } from '../runtime/clock.ts'
import type { Closer } from './ending.ts'

/** The longest that a session outlives its device. */
export const AFTER_HANG_UP_MS = 30_000
/** The last of that time is for reading past what is left, to count it and to find the device's DISCONNECT. */
const SKIP_MS = 2000

export interface HangUpOwner extends Pick<Closer, 'close'> {
  /** Drops the packets that the device left behind, but for its DISCONNECT. */
  skipRest(): void
}

/** Ends a session whose device has gone, however much it left behind, and however slow its hooks are. */
export class HangUp {
  #timer: Timer

  /** `time` is when the device hung up. */
  constructor(clock: Clock, time: number, owner: HangUpOwner) {
    this.#timer = clock.after(time + AFTER_HANG_UP_MS - SKIP_MS - clock.now(), () => {
      this.#timer = clock.after(SKIP_MS, () =>
        owner.close({ cause: 'timeout', reason: 'the device hung up, and its packets could not be passed on in time' }),
      )
      owner.skipRest()
    })
  }

  cancel(): void {
    this.#timer.cancel()
  }
}
