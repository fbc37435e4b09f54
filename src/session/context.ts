import type { Chain } from '../chain/chain.ts'
import type { Peer } from '../chain/client.ts'
import type { Clock } from '../chain/clock.ts'
import type { Denial } from '../chain/refusal.ts'
import type { Link } from '../wire/link.ts'
import type { Direction } from '../wire/protocol.ts'
import type { Ending } from './ending.ts'
import type { Session } from './session.ts'

/** The limits that bound a session's own memory and waits. */
export interface SessionLimits {
  maxPacketSize: number
  maxConnectSize: number
  maxTopicLevels: number
  maxSubscriptions: number
  connectTimeout: number
}

/** What has been received from one side, over all sessions. Plain numbers, which the metrics read when scraped. */
export class Traffic {
  /** By packet type. */
  readonly packets = new Float64Array(16)
  bytes = 0
}

export interface SessionObserver {
  opened(session: Session): void
  denied(session: Session, denial: Denial): void
  dialFailed(session: Session, error: unknown): void
  /** Once, also for a connection that never sent a CONNECT. */
  ended(session: Session, ending: Ending, wasOpen: boolean): void
  /** It has ended, its hooks have been told, and both its links are closed. */
  released(session: Session): void
}

/** One packet's passage. The bytes are as on the wire, credentials included, and are not to be changed. */
export interface Trace {
  direction: Direction
  /** Absent where mproxy made the packet itself. */
  received: Buffer | undefined
  /** Absent where it was not passed on. The same object as `received` where nothing changed. */
  sent: Buffer | undefined
  /** A PUBLISH's full topic on the device's side. Absent for a delivery from outside the client's prefix. */
  deviceTopic: string | undefined
  /** The same on the broker's side. Absent for a publish that was refused. */
  brokerTopic: string | undefined
  /** What was refused of this packet, or by it, or would have been in shadow mode. */
  denials: readonly Denial[]
}

/** Someone who watches the traffic. It must not throw. */
export interface Tap {
  packet(session: Session, trace: Trace): void
  ended(session: Session, ending: Ending): void
}

/** All that a session needs from outside. One object serves all sessions of a proxy. */
export interface SessionContext {
  readonly chain: Chain
  readonly clock: Clock
  readonly observer: SessionObserver
  readonly traffic: Record<Direction, Traffic>
  readonly denyAction: 'drop' | 'disconnect'
  /** Replaced by a reload. */
  limits: SessionLimits
  /** Undefined while nobody watches. */
  tap: Tap | undefined
  dial(peer: Peer): Promise<Link>
}
