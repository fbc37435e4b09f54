const BURST = 2000
const LINES_PER_SECOND = 20
const WINDOW_MS = 1000
const SOURCES = 20

/**
 * Keeps a flood of one kind of line from pushing the rest of the log off the disk. Beyond a generous allowance, each second's
 * lines become one line with a `count` for each source, and one for all sources beyond the first few.
 */
export class FloodGuard {
  readonly #write: (fields: object) => void
  readonly #held = new Map<string | undefined, { fields: object; count: number }>()
  #allowance = BURST
  #filledAt = performance.now()
  #timer: NodeJS.Timeout | undefined

  constructor(write: (fields: object) => void) {
    this.#write = write
  }

  line(source: string, fields: () => object): void {
    const now = performance.now()
    this.#allowance = Math.min(BURST, this.#allowance + ((now - this.#filledAt) * LINES_PER_SECOND) / 1000)
    this.#filledAt = now
    if (this.#allowance >= 1) {
      this.#allowance--
      this.#write(fields())
      return
    }
    const key = this.#held.has(source) || this.#held.size < SOURCES ? source : undefined
    const held = this.#held.get(key) ?? { fields: key === undefined ? {} : fields(), count: 0 }
    held.count++
    this.#held.set(key, held)
    this.#timer ??= setTimeout(() => this.flush(), WINDOW_MS).unref()
  }

  flush(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    for (const { fields, count } of this.#held.values()) this.#write({ ...fields, count })
    this.#held.clear()
  }
}
