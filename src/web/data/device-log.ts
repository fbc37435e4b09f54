import type { ClientEvent, ClosedEvent, TapEvent } from '../../observe/events/types.ts'
import { Recent } from './recent.ts'
import type { Parameters } from './route.ts'
import { TrafficLog } from './traffic-log.ts'

export const MOST_CONNECTIONS = 300

export interface Connection {
  /** The first that is known of it, which is not its CONNECT where that is no longer kept. */
  first: ClientEvent
  closed?: ClosedEvent
  accepted: boolean
}

/** A failed login has no tenant yet, so it counts for each tenant's device of that id. */
export function isOfDevice(event: TapEvent, { clientId = '', tenant }: Parameters): boolean {
  if (event.type === 'gap' && event.clientId === undefined) return true
  const own = event.type === 'gap' ? { id: event.clientId, tenant: event.tenant } : event.client
  return own.id === clientId && (own.tenant === undefined || own.tenant === tenant)
}

/** One device's packets, and its connections, which its messages cannot push out. */
export class DeviceLog extends TrafficLog {
  readonly #connections = new Recent<string, Connection>(MOST_CONNECTIONS)

  override take(event: TapEvent, weight: number): void {
    super.take(event, weight)
    if (event.type === 'gap') return
    const known = this.#connections.get(event.client.connection)
    const connection = known ?? { first: event, accepted: event.type !== 'connect' && event.type !== 'closed' }
    if (event.type === 'connack') connection.accepted = event.code === 0
    if (event.type === 'closed') connection.closed = event
    if (!known || connection.closed) this.#connections.set(event.client.connection, connection, weight)
  }

  /** The oldest first. */
  connections(): Connection[] {
    return this.#connections.newestFirst().sort((a, b) => a.first.time - b.first.time)
  }
}
