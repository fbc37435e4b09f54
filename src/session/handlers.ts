import type { Handshake } from './handshake.ts'
import type { KeepAlive } from './keep-alive.ts'
import type { Publishes } from './publishes.ts'
import type { Subscriptions } from './subscriptions.ts'

/** The parts of a session that deal with each kind of packet. None of them knows another. */
export interface Handlers {
  readonly handshake: Handshake
  /** From the device, and to it. */
  readonly publishes: Publishes
  readonly deliveries: Publishes
  readonly subscriptions: Subscriptions
  readonly keepAlive: KeepAlive
  /** Under the policy in force, even if the review after a reload has not reached this session yet. */
  willIsRevoked(): boolean
}
