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
