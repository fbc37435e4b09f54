import type { Peer } from '../chain/client.ts'
import type { Denial } from '../chain/refusal.ts'
import type { Link } from '../wire/link.ts'
import type { Direction } from '../wire/protocol.ts'
import type { PublishEdit, PublishView } from '../wire/publish.ts'
import type { Ending } from './ending.ts'
import type { Environment } from './environment.ts'
import type { SessionState } from './state.ts'
import type { SubscriptionTable } from './subscription-table.ts'

/** What has been received from one side, over all sessions. Plain numbers, which the metrics read when scraped. */
export class Traffic {
  /** By packet type. */
  readonly packets = new Float64Array(16)
  bytes = 0
}

/** What has come from one end of a session. */
export interface PeerActivity {
  readonly messages: number
  readonly bytes: number
}

/** What the log, the tap and the admin API may read of a session. */
export interface SessionView extends SessionState {
  readonly context: Environment
  /** Absent where there is no history, and once the session has ended. */
  recorder: ConnectionRecorder | undefined
  readonly device: PeerActivity & { readonly heardAt: number; readonly dismissed: boolean }
  readonly broker: PeerActivity
  readonly subscriptions: { readonly table: SubscriptionTable }
}

export interface SessionObserver {
  opened(session: SessionView): void
  denied(session: SessionView, denial: Denial): void
  /** A packet got a "not now", and will be asked about again. */
  retrying(session: SessionView, denial: Denial): void
  /** The session has ended with publishes of the device that were never passed on. */
  dropped(session: SessionView, messages: number, ending: Ending): void
  dialFailed(session: SessionView, error: unknown): void
  /** Once, also for a connection that never sent a CONNECT. */
  ended(session: SessionView, ending: Ending, wasOpen: boolean): void
  /** It has ended, its hooks have been told, and both its links are closed. */
  released(session: SessionView): void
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

/** Something that mproxy noticed of a connection, and that no packet shows. */
export interface Note {
  /** Such as `throttled` or `slow-subscriber`. */
  code: string
  /** In words for a person. A viewer reads it too, so it never quotes a payload. */
  detail: string
}

export interface PassedPublish {
  direction: Direction
  view: PublishView
  edit: PublishEdit | undefined
  /** The packet as it left, where there is an `edit`. */
  edited: Buffer | undefined
  deviceTopic: string
  brokerTopic: string
}

/** Keeps the recent past of one connection. It copies what it keeps, and must not throw. */
export interface ConnectionRecorder {
  opened(): void
  /** Asked about each publish that passes. True if it is to be given to `message`; otherwise it has been counted. */
  samples(direction: Direction, view: PublishView, deviceTopic: string): boolean
  message(passed: PassedPublish): void
  /** It takes what it wants of any packet, but for a publish that passed without a refusal. */
  packet(trace: Trace): void
  note(note: Note): void
  ended(ending: Ending): void
}

/** Someone who watches the traffic. It must not throw. */
export interface Tap {
  packet(session: SessionView, trace: Trace): void
  note(session: SessionView, note: Note): void
  ended(session: SessionView, ending: Ending): void
}

/** All that a session needs from outside. One object serves all sessions of a proxy. */
export interface SessionContext extends Environment {
  readonly observer: SessionObserver
  readonly traffic: Record<Direction, Traffic>
  /** Undefined while nobody watches. */
  tap: Tap | undefined
  readonly history?: { recorderFor(session: SessionView): ConnectionRecorder } | undefined
  /** The URL of the broker that `dial` reaches. The same client id at another broker is another device. */
  brokerUrl(peer: Peer): string
  dial(peer: Peer): Promise<Link>
}
