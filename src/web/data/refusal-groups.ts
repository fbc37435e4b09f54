import type { EventDenial, PacketEvent, TapEvent } from '../../observe/events/types.ts'
import type { Collector } from './capture.ts'
import { Recent } from './recent.ts'

export const MOST_GROUPS = 200

/** The same client, refused the same thing for the same reason. `denial` and `event` are the latest. */
export interface RefusalGroup {
  id: number
  count: number
  denial: EventDenial
  event: PacketEvent
}

export class RefusalGroups implements Collector {
  readonly #groups = new Recent<string, RefusalGroup>(MOST_GROUPS)
  #lastId = 0

  get forgotten(): number {
    return this.#groups.forgotten
  }

  take(event: TapEvent, weight: number): void {
    if (!('outcome' in event)) return
    const { tenant, id, username } = event.client
    for (const denial of event.denials?.slice(0, MOST_GROUPS) ?? []) {
      const { action, topic, by, rule, reason, shadow } = denial
      const key = JSON.stringify([tenant, id, username, action, topic, by, rule, reason, shadow])
      const earlier = this.#groups.get(key) ?? { id: ++this.#lastId, count: 0 }
      this.#groups.set(key, { id: earlier.id, count: earlier.count + 1, denial, event }, weight)
    }
  }

  /** By their first refusal, so that a row does not jump away from under the pointer at each repeat. */
  groups(): RefusalGroup[] {
    return this.#groups.newestFirst().sort((a, b) => b.id - a.id)
  }
}
