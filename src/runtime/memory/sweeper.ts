import { collectAll } from './collector.ts'

const LONG_LINE = 2 ** 20
const SWEEP_AFTER = 8 * 2 ** 20

/** Left to itself, V8 lets the copies of very long lines pile up to several hundred megabytes before it collects them. */
export class Sweeper {
  #garbage = 0

  /** To be called before a line of this size is parsed. */
  makeRoom(size: number): void {
    if (size < LONG_LINE) return
    this.#garbage += size
    if (this.#garbage < SWEEP_AFTER) return
    this.#garbage = 0
    collectAll()
  }
}
