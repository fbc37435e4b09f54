import type { Clock, Timer } from '../runtime/clock.ts'
import { forEachInTurns } from '../runtime/turns.ts'
import type { SessionView } from './context.ts'
import { shutdownEnding } from './drain.ts'
import type { Session } from './session.ts'

const SHORTEST_STEP_MS = 10

/** The sessions of one proxy, from accept until their links are closed, and the ways to end them all. */
export class Sessions {
  readonly #clock: Clock
  readonly #all = new Set<Session>()
  #unended = 0
  #pace: Timer | undefined
  #onChange: (() => void) | undefined

  constructor(clock: Clock) {
    this.#clock = clock
  }

  /** Those that have sent their CONNECT and have not ended, the oldest first. */
  *identified(): Generator<Session> {
    for (const session of this.#all) if (session.identified && !session.closed) yield session
  }

  add(session: Session): void {
    this.#all.add(session)
    this.#unended++
  }

  ended(): void {
    this.#unended--
    this.#onChange?.()
  }

  released(session: SessionView): void {
    this.#all.delete(session as Session)
    this.#onChange?.()
  }

  /** Holds each session's will and shared subscriptions to the rules in force. */
  review(): Promise<void> {
    return forEachInTurns(this.#reviews(), () => {})
  }

  *#reviews(): Generator<undefined> {
    for (const session of this.identified()) yield* session.review()
  }

  /** Ends them one by one, evenly over this time, so that their devices do not all come back at once. */
  drain(milliseconds: number, discardWills: boolean): void {
    const open = [...this.#all].filter((session) => session.open)
    for (const session of this.#all) if (!session.open) session.drain(discardWills)
    const began = this.#clock.now()
    const interval = milliseconds / open.length
    let drained = 0
    const step = (): void => {
      const due = interval > 0 ? Math.floor((this.#clock.now() - began) / interval) + 1 : open.length
      while (drained < Math.min(due, open.length)) open[drained++]?.drain(discardWills)
      if (drained === open.length) return
      this.#pace = this.#clock.after(Math.max(SHORTEST_STEP_MS, began + drained * interval - this.#clock.now()), step)
    }
    step()
  }

  close(discardWills: boolean): void {
    for (const session of this.#all) session.close(shutdownEnding(discardWills))
  }

  /** Resolves when all have ended and their links are closed. A link that takes longer than `linger` for that is cut. */
  async gone(linger: number): Promise<void> {
    await this.#until(() => this.#unended === 0)
    this.#pace?.cancel()
    const timeout = this.#clock.after(linger, () => {
      for (const session of this.#all) session.destroy()
    })
    await this.#until(() => this.#all.size === 0)
    timeout.cancel()
  }

  #until(holds: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      this.#onChange = () => holds() && resolve()
      this.#onChange()
    })
  }
}
