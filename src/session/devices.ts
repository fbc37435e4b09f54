import { LRUCache } from 'lru-cache'
import type { Clock } from '../runtime/clock.ts'
import { digestOf } from '../runtime/digest.ts'
import type { Direction } from '../wire/protocol.ts'
import { ConnectionOrder } from './connection-order.ts'
import { Resends } from './resends.ts'
import type { SharedTable } from './subscription-table.ts'

const SHARED_BYTES = 16 * 2 ** 20
const LONGEST_KEY = 200

/** A key of bounded size for these parts, the last of which may be any text. */
export function keyOf(...parts: (string | undefined)[]): string {
  const key = parts.join('\0')
  return key.length > LONGEST_KEY ? digestOf(key) : key
}

/** What a proxy knows of its devices beyond one connection. A device is a client id as one broker sees it. */
export class Devices {
  readonly order: ConnectionOrder
  readonly resends: Record<Direction, Resends> = { up: new Resends(), down: new Resends() }
  /** The shared subscriptions of each session at the broker, which a device that resumes it need not repeat. */
  readonly shared = new LRUCache<string, SharedTable>({ maxSize: SHARED_BYTES })

  constructor(clock: Clock) {
    this.order = new ConnectionOrder(clock)
  }
}
