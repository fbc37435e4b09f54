import type { SessionView } from '../../session/context.ts'
import type { Queued } from './queue.ts'
import { NONE } from './records.ts'

/**
 * A device's events are kept in a lane for each kind, so that its messages cannot push out its connects. `failures` has the
 * connections that never opened, which anyone can make in its name. `strays` has deliveries from outside its prefix.
 */
export type LaneKind = 'connections' | 'subscriptions' | 'refusals' | 'notes' | 'up' | 'down' | 'failures' | 'strays'

/** A lane takes this many events in a row, and then one in each interval. */
export const SAMPLING = { burst: 128, intervalMs: 100 }

export class Lane implements Queued<Lane> {
  before: Lane | undefined
  after: Lane | undefined
  readonly device: Device
  readonly kind: LaneKind
  /** What its records know it by. */
  readonly index: number
  /** The device's next lane. */
  readonly sibling: Lane | undefined
  oldest = NONE
  newest = NONE
  /** Where the newest record holds its place only until a newer one comes: the one before it. */
  beforeProvisional = NONE
  count = 0
  bytes = 0
  /** The power of two of `bytes`, under which the store has it. 0 for one that has nothing to spare. */
  rank = 0
  /** Its events so far, kept or not. A record has the count at its time, so a reader sees how many are missing. */
  events = 0
  lastAt = 0
  /** Whether the store knows that events may have been skipped since the newest record. */
  skipping = false
  credit = SAMPLING.burst

  constructor(device: Device, kind: LaneKind, index: number) {
    this.device = device
    this.kind = kind
    this.index = index
    this.sibling = device.lanes
  }

  /** Adds the credit of the intervals that have begun since its last event. */
  refill(now: number): void {
    const { burst, intervalMs } = SAMPLING
    const intervals = Math.floor(now / intervalMs) - Math.floor(this.lastAt / intervalMs)
    if (intervals > 0) this.credit = Math.min(burst, this.credit + intervals) | 0
  }
}

export const deviceKey = (id: string, tenant: string | undefined): string =>
  tenant === undefined ? id : `${id}\0${tenant}`

/** Stands for the connections from one address that ended before a valid CONNECT. */
export const addressKey = (address: string): string => `\0\0${address}`

/** One client id of one tenant, across its connections. */
export class Device implements Queued<Device> {
  before: Device | undefined
  after: Device | undefined
  readonly key: string
  readonly tenant: string | undefined
  readonly id: string
  readonly firstSeen: number
  username: string | undefined
  address = ''
  lastSeen: number
  lanes: Lane | undefined
  /** Its open connections. The counts below have only those that have ended. */
  sessions: SessionView[] | undefined
  connections = 0
  failedLogins = 0
  messagesUp = 0
  messagesDown = 0
  bytesUp = 0
  bytesDown = 0
  refusals = 0
  closedAt = 0
  closeCause = ''
  closeReason = ''
  /** While it is not connected: its queue among the absent, and the heap that it is charged for. */
  group = NONE
  charge = 0
  /** False once it has lost all of a lane, and with that the lane's own count of what is missing. */
  isWhole = true

  constructor(key: string, tenant: string | undefined, id: string, now: number) {
    this.key = key
    this.tenant = tenant
    this.id = id
    this.firstSeen = this.lastSeen = now
  }

  get isIdentified(): boolean {
    return this.key !== addressKey(this.address)
  }
}
