import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'

const LONG_LINE = 2 ** 20
const SWEEP_AFTER = 8 * 2 ** 20

let collect: (() => void) | undefined

/** Left to itself, V8 lets the copies of very long lines pile up to several hundred megabytes before it collects them. */
export class Sweeper {
  #garbage = 0

  /** To be called before a line of this size is parsed. */
  makeRoom(size: number): void {
    if (size < LONG_LINE) return
    this.#garbage += size
    if (this.#garbage < SWEEP_AFTER) return
    this.#garbage = 0
    if (!collect) setFlagsFromString('--expose-gc')
    collect ??= runInNewContext('gc') as () => void
    collect()
  }
}
