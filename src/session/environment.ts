import type { Chain } from '../chain/chain.ts'
import type { Clock } from '../runtime/clock.ts'
import type { Devices } from './devices.ts'

/** The limits that bound a session's own memory and waits. */
export interface SessionLimits {
  maxPacketSize: number
  maxConnectSize: number
  maxTopicLevels: number
  maxSubscriptions: number
  connectTimeout: number
}

/** What the parts of a session judge a packet by. One object serves all sessions of a proxy. */
export interface Environment {
  readonly chain: Chain
  readonly clock: Clock
  readonly devices: Devices
  readonly denyAction: 'drop' | 'disconnect'
  /** Replaced by a reload. */
  limits: SessionLimits
}
