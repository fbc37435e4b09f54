import { Reason } from '../../wire/protocol.ts'

/** The MQTT 5 reason codes for what a 3.1.1 broker lacks. */
export const Unavailable = {
  option: 0x83,
  qos: 0x9b,
  sharedSubscriptions: 0x9e,
  subscriptionIdentifiers: 0xa1,
} as const

export const NO_SUBSCRIPTION_EXISTED = 0x11

const BY_RETURN_CODE: readonly number[] = [
  Reason.success,
  Reason.unsupportedVersion,
  Reason.badClientId,
  Reason.unavailable,
  Reason.badCredentials,
  Reason.notAuthorized,
]

export const connackReason = (returnCode: number): number => BY_RETURN_CODE[returnCode] ?? Reason.unspecified
