import { contains, overlaps } from '../../topics/containment.ts'
import { spend } from '../work-limit.ts'
import { DROPS, hasAll } from './kinds.ts'

const END = -1

/**
 * The `topic` lines of a Mosquitto file's users. A file may have a million, so they are kept in columns, at a twentieth of
 * the memory of as many rules. They have no variables, and most users have so few that trying each is as quick as an index.
 */
export class UserLines {
  /** Each user's last row. */
  readonly #last = new Map<string, number>()
  readonly #filters: string[] = []
  readonly #bits: number[] = []
  readonly #lines: number[] = []
  /** The same user's row before this one. */
  readonly #previous: number[] = []

  get usernames(): Iterable<string> {
    return this.#last.keys()
  }

  get isEmpty(): boolean {
    return this.#last.size === 0
  }

  add(username: string, filter: string, bits: number, line: number): void {
    this.#previous.push(this.#last.get(username) ?? END)
    this.#last.set(username, this.#filters.length)
    this.#filters.push(filter)
    this.#bits.push(bits)
    this.#lines.push(line)
  }

  remove(username: string): void {
    this.#last.delete(username)
  }

  /** From the last to the first. */
  rowsOf(username: string): number[] {
    const rows: number[] = []
    for (let row = this.#last.get(username) ?? END; row !== END; row = this.#previous[row] as number) rows.push(row)
    return rows
  }

  at(row: number): { filter: string; bits: number; line: number } {
    return { filter: this.#filters[row] as string, bits: this.#bits[row] as number, line: this.#lines[row] as number }
  }

  /** The user's first deny, or else first grant, that has the `wanted` bits and contains or overlaps the topic. */
  find(username: string, wanted: number, topic: string, overlap: boolean): number | undefined {
    const relates = overlap ? overlaps : contains
    let found: number | undefined
    let denied = false
    for (let row = this.#last.get(username) ?? END; row !== END; row = this.#previous[row] as number) {
      const bits = this.#bits[row] as number
      const denies = hasAll(bits, DROPS)
      if (!hasAll(bits, wanted) || (denied && !denies)) continue
      const filter = this.#filters[row] as string
      spend(4 * filter.length + (topic.length >> 3))
      if (!relates(filter, topic)) continue
      found = row
      denied = denies
    }
    return found
  }
}
