import { counted, formatAge } from '../../runtime/text/quantities.ts'

export const SECOND = 1000
export const MINUTE = 60 * SECOND
export const HOUR = 60 * MINUTE

/** How often something has happened, and when. */
export class Streak {
  count = 0
  first = 0
  last = 0

  add(time: number): void {
    if (this.count++ === 0) this.first = time
    this.last = Math.max(this.last, time)
  }

  get span(): number {
    return this.last - this.first
  }

  /** Whether something at this time comes too late to belong to it. */
  endedBefore(time: number, longestPause: number): boolean {
    return time - this.last > longestPause
  }

  /** `5 failed logins in 12s` */
  describe(noun: string): string {
    const count = counted(this.count, noun)
    return this.count === 1 ? count : `${count} in ${formatAge(Math.max(this.span, SECOND))}`
  }
}

const MOST_TEXTS = 6

/** Counts the first few different texts. */
export class Tally {
  readonly #counts = new Map<string, number>()

  add(text: string): void {
    const count = this.#counts.get(text) ?? 0
    if (count > 0 || this.#counts.size < MOST_TEXTS) this.#counts.set(text, count + 1)
  }

  has(text: string): boolean {
    return this.#counts.has(text)
  }

  /** The most frequent first. */
  get entries(): [text: string, count: number][] {
    return [...this.#counts].sort(([, a], [, b]) => b - a)
  }

  get texts(): string[] {
    return this.entries.map(([text]) => text)
  }

  get lines(): string[] {
    return this.entries.map(([text, count]) => `${counted(count, 'time')}: ${text}`)
  }
}
