import { setImmediate } from 'node:timers/promises'

const PER_TURN = 32

/** Lets callers go on a few to each turn of the event loop, in the order that they came. */
export class Pacer {
  #turn: Promise<unknown> = Promise.resolve()
  #places = 0

  next(): Promise<unknown> {
    if (this.#places === 0) {
      this.#places = PER_TURN
      this.#turn = this.#turn.then(() => setImmediate())
    }
    this.#places--
    return this.#turn
  }
}
