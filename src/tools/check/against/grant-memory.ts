import type { EventGrant } from '../../../observe/events/types.ts'

const MOST_WEIGHT = 16 * 2 ** 20
const ENTRY_WEIGHT = 150

/** The grants of open connections, which only their first event has. As JSON, which is several times smaller. */
export class GrantMemory {
  seen = false
  /** Connections that had to make room while they were open. */
  forgotten = 0
  readonly #grants = new Map<string, string>()
  #weight = 0

  of(connection: string): EventGrant[] | undefined {
    const json = this.#grants.get(connection)
    return json === undefined ? undefined : JSON.parse(json)
  }

  set(connection: string, grants: EventGrant[] | undefined): void {
    this.#delete(connection)
    if (!grants) return
    const json = JSON.stringify(grants)
    this.seen = true
    this.#grants.set(connection, json)
    this.#weight += ENTRY_WEIGHT + connection.length + json.length
    if (this.#weight <= MOST_WEIGHT) return
    for (const oldest of this.#grants.keys()) {
      if (this.#weight <= MOST_WEIGHT * 0.9) break
      this.#delete(oldest)
      this.forgotten++
    }
  }

  #delete(connection: string): void {
    const json = this.#grants.get(connection)
    if (json === undefined) return
    this.#grants.delete(connection)
    this.#weight -= ENTRY_WEIGHT + connection.length + json.length
  }
}
