import type { TapEvent } from '../../observe/events/types.ts'
import { clientHash, Distinct } from './distinct.ts'
import { detached, quoted } from './names.ts'

/** Beyond these, a session that began in the recording is taken for an older one. */
const MOST_REMEMBERED = 100_000
const MOST_NAMED = 3
const LONGEST_NAME = 80

/** The clients that resumed a session from before the recording. Only the broker knows their subscriptions. */
export class Resumptions {
  readonly #begun = new Set<number>()
  readonly #clients = new Distinct()
  readonly #names = new Set<string>()

  see(event: TapEvent): void {
    if (event.type !== 'present' && (event.type !== 'connack' || event.code !== 0)) return
    const hash = clientHash(event.client)
    if (!event.sessionPresent) {
      if (this.#begun.size < MOST_REMEMBERED) this.#begun.add(hash)
    } else if (!this.#begun.has(hash)) {
      this.#clients.add(hash)
      if (this.#names.size < MOST_NAMED) this.#names.add(detached(event.client.id.slice(0, LONGEST_NAME)))
    }
  }

  get remarks(): string[] {
    if (this.#names.size === 0) return []
    const what = 'resumed a session whose subscriptions were not recorded, and may be refused when they are made again'
    const names = [...this.#names].map(quoted).join(', ')
    return [`${this.#clients.describe('client')} ${what}; record a clean start of each such client, such as ${names}`]
  }
}
