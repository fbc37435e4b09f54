import type { Level, Logger } from 'pino'

const WINDOW_MS = 1000
const LINES_PER_SOURCE = 20
const SOURCES = 100

interface Tally {
  level: Level
  msg: string
  /** Those of the first line that was held back. */
  fields: object
  lines: number
  held: number
}

/**
 * A log for lines that devices can cause. In each second, a source gets a few lines, and the rest become one line with a
 * `count`. So a flood fills no disk, and hides no other device's lines.
 */
export class FoldedLog {
  readonly #log: Logger
  readonly #tallies = new Map<string, Tally>()
  #timer: NodeJS.Timeout | undefined

  constructor(log: Logger) {
    this.#log = log
  }

  line(level: Level, msg: string, fields: object, source = ''): void {
    if (!this.#log.isLevelEnabled(level)) return
    this.#timer ??= setTimeout(() => this.close(), WINDOW_MS).unref()
    const own = `${msg}\n${source}`
    const full = this.#tallies.size >= SOURCES && !this.#tallies.has(own)
    const key = full ? msg : own
    let tally = this.#tallies.get(key)
    if (!tally) {
      tally = { level, msg, fields: {}, lines: 0, held: 0 }
      this.#tallies.set(key, tally)
    }
    if (tally.lines++ < LINES_PER_SOURCE) this.#log[level](fields, msg)
    else if (tally.held++ === 0 && !full) tally.fields = fields
  }

  /** Writes the counts that are due. */
  close(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    for (const { level, msg, fields, held } of this.#tallies.values()) {
      if (held > 0) this.#log[level]({ ...fields, count: held }, msg)
    }
    this.#tallies.clear()
  }
}
