import type { ClientEvent, PublishEvent, TapEvent } from '../../observe/events/types.ts'
import { type Collector, isOfHistory } from './capture.ts'
import { Recent } from './recent.ts'

export const MOST_ROWS = 2000
const TIME_TOLERANCE_MS = 5

export interface TrafficRow {
  id: number
  event: TapEvent
}

export class TrafficLog implements Collector {
  readonly #rows = new Recent<number, TrafficRow>(MOST_ROWS)
  lastId = 0

  take(event: TapEvent, weight: number): void {
    const last = this.#rows.get(this.lastId)
    // History has a gap for each device, and a row for each would bury the packets.
    if (event.type === 'gap' && isOfHistory(event) && last?.event.type === 'gap' && last.event.cause === event.cause) {
      const isSame = last.event.clientId === event.clientId && last.event.tenant === event.tenant
      const missed = last.event.missed + event.missed
      last.event = isSame ? { ...event, missed } : { type: 'gap', time: event.time, cause: event.cause, missed }
      return
    }
    const id = ++this.lastId
    this.#rows.set(id, { id, event }, weight)
  }

  rows(): TrafficRow[] {
    return this.#rows.newestFirst()
  }
}

/** Names a packet in a URL. */
export const packetKey = ({ time, type, client }: ClientEvent): string => `${time}.${type}.${client.connection}`

/** The row of the packet that `key` names. History and a live tap may differ a little on its time. */
export function findPacket(rows: TrafficRow[], key: string): TrafficRow | undefined {
  const [time, type, connection] = key.split('.')
  const distance = ({ event }: TrafficRow): number => Math.abs(event.time - Number(time))
  return rows
    .filter(({ event }) => event.type === type && 'client' in event && event.client.connection === connection)
    .filter((row) => distance(row) <= TIME_TOLERANCE_MS)
    .sort((a, b) => distance(a) - distance(b))[0]
}

/** The message before this one on its topic. For a delivery, that is the one before it to the same device. */
export function previousMessage(rows: TrafficRow[], { id, event }: TrafficRow): PublishEvent | undefined {
  if (event.type !== 'publish') return undefined
  for (const { id: otherId, event: other } of rows) {
    if (otherId >= id || other.type !== 'publish' || other.topic !== event.topic) continue
    const isAlike = other.direction === event.direction && other.client.tenant === event.client.tenant
    if (isAlike && (event.direction === 'up' || other.client.id === event.client.id)) return other
  }
  return undefined
}
