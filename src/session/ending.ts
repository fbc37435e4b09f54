import type { Denial } from '../chain/refusal.ts'
import type { Direction } from '../wire/protocol.ts'

export const END_CAUSES = [
  /** The device sent DISCONNECT. */
  'client',
  /** The device's connection ended without one. */
  'lost',
  /** The broker closed the connection, or could not be reached. */
  'broker',
  'refused',
  'protocol',
  'timeout',
  /** An operator or a hook called for it. */
  'kicked',
  'expired',
  'shutdown',
  /** A hook could not judge a message, which is left with its sender. */
  'unavailable',
  /** A newer connection of the same device got to the broker first. */
  'superseded',
  /** A defect in mproxy. */
  'internal',
] as const

export type EndCause = (typeof END_CAUSES)[number]

/** Why a session ended. */
export interface Ending {
  cause: EndCause
  /** For `onDisconnect`, the log, and an MQTT 5 device. */
  reason: string
  /** The MQTT 5 reason code for the device. Without one, its connection just closes. */
  code?: number | undefined
  /** For the log alone. */
  error?: unknown
  discardWill?: boolean | undefined
}

/** The ways in which a part can end its session. */
export interface Closer {
  close(ending: Ending): void
  /** What a refusal costs under `denyAction: disconnect`. */
  expel(denial: Denial): void
  /** Ends it so that a packet which nobody could judge stays with its sender, who will send it again. */
  leaveWithSender(direction: Direction, denial: Denial): void
  /** The device has sent its last packet. */
  deviceLeft(ending: Ending): void
}
