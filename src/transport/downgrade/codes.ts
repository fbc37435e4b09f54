import { RETURN_CODES, Reason } from '../../wire/protocol.ts'

/** The MQTT 5 reason codes for what a 3.1.1 broker lacks. */
export const Unavailable = {
  option: 0x83,
  qos: 0x9b,
  sharedSubscriptions: 0x9e,
  subscriptionIdentifiers: 0xa1,
} as const

export const NO_SUBSCRIPTION_EXISTED = 0x11

export const connackReason = (returnCode: number): number => RETURN_CODES[returnCode] ?? Reason.unspecified
