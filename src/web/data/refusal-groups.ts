import type { EventDenial, PacketEvent, TapEvent } from '../../observe/events/types.ts'
import type { Collector } from './capture.ts'
import { Recent } from './recent.ts'

export const MOST_GROUPS = 200
const MOST_HASHED = 1000

/** The same client, refused the same thing for the same reason. `denial` and `event` are the latest. */
export interface RefusalGroup {
  id: number
  count: number
  denial: EventDenial
  event: PacketEvent
}

const identityOf = ({ client }: PacketEvent, { action, topic, by, rule, reason, shadow }: EventDenial) => [
  client.tenant,
  client.id,
  client.username,
  action,
  topic,
  by,
  rule,
  reason,
  shadow,
]

/** Names a group in a URL, the same in every tab. It is a hash (FNV-1a), since a topic may be too long for a link. */
export function groupKey({ event, denial }: RefusalGroup): string {
  const text = JSON.stringify(identityOf(event, denial).map((part) => String(part).slice(0, MOST_HASHED)))
  let hash = 0x811c9dc5
  for (let at = 0; at < text.length; at++) hash = Math.imul(hash ^ text.charCodeAt(at), 0x01000193)
  return (hash >>> 0).toString(36)
}

export class RefusalGroups implements Collector {
  readonly #groups = new Recent<string, RefusalGroup>(MOST_GROUPS)
  #lastId = 0

  get forgotten(): number {
    return this.#groups.forgotten
  }

  take(event: TapEvent, weight: number): void {
    if (!('outcome' in event)) return
    for (const denial of event.denials?.slice(0, MOST_GROUPS) ?? []) {
      const key = JSON.stringify(identityOf(event, denial))
      const earlier = this.#groups.get(key) ?? { id: ++this.#lastId, count: 0 }
      this.#groups.set(key, { id: earlier.id, count: earlier.count + 1, denial, event }, weight)
    }
  }

  /** By their first refusal, so that a row does not jump away from under the pointer at each repeat. */
  groups(): RefusalGroup[] {
    return this.#groups.newestFirst().sort((a, b) => b.id - a.id)
  }
}
