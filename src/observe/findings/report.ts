import type { Selection } from '../events/selection.ts'
import type { EventClient } from '../events/types.ts'
import { MINUTE, type Streak } from './streak.ts'
import { brief } from './table.ts'
import type { Finding, FindingCode } from './types.ts'

export const MOST_FINDINGS = 1000
/** A running proxy drops a finding that has not recurred for this long, or for twice its usual interval if that is more. */
export const AGES_OUT_MS = 10 * MINUTE

export type Description = Pick<Finding, 'summary' | 'evidence' | 'advice'>
export type Describe = () => Description | Promise<Description>
export type Named = Pick<EventClient, 'id' | 'username' | 'tenant'>

interface Entry {
  code: FindingCode
  clientId: string
  tenant: string | undefined
  streak: Streak
  describe: Describe
}

const compare = (a = '', b = ''): number => (a < b ? -1 : a > b ? 1 : 0)

/** The problems that have reached their thresholds. Each is put into words only at the end. */
export class Report {
  overflowed = false
  readonly #entries = new Map<string, Entry>()
  readonly #selection: Selection
  readonly #now: number | undefined

  /** Without `now`, nothing ages out. */
  constructor(selection: Selection, now: number | undefined) {
    this.#selection = selection
    this.#now = now
  }

  /** Replaces an earlier finding with this code and key. */
  raise(code: FindingCode, key: string, client: Named, streak: Streak, describe: Describe): void {
    if (!this.#selection.takesClient(client) || this.#hasAgedOut(streak)) return
    const tenant = client.tenant && brief(client.tenant)
    this.withdraw(code, key)
    this.#entries.set(code + key, { code, clientId: brief(client.id), tenant, streak, describe })
    if (this.#entries.size <= MOST_FINDINGS) return
    this.#entries.delete(this.#entries.keys().next().value as string)
    this.overflowed = true
  }

  /** It has turned out to be no problem. With `streak`, a finding from an earlier one stands. */
  withdraw(code: FindingCode, key: string, streak?: Streak): void {
    if (!streak || this.#entries.get(code + key)?.streak === streak) this.#entries.delete(code + key)
  }

  /** It was a problem, and is over. That still matters in a recording, which is read to learn what happened. */
  resolve(code: FindingCode, key: string): void {
    if (this.#now !== undefined) this.withdraw(code, key)
  }

  #hasAgedOut({ count, span, last }: Streak): boolean {
    const interval = count > 1 ? span / (count - 1) : 0
    return this.#now !== undefined && this.#now - last > Math.max(AGES_OUT_MS, 2 * interval)
  }

  async *findings(): AsyncGenerator<Finding> {
    const entries = [...this.#entries.values()].sort(
      (a, b) => compare(a.tenant, b.tenant) || compare(a.clientId, b.clientId) || compare(a.code, b.code),
    )
    for (const { code, clientId, tenant, streak, describe } of entries) {
      yield { code, clientId, tenant, ...(await describe()), firstSeen: streak.first, lastSeen: streak.last }
    }
  }
}
