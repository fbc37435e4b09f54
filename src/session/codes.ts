// How a refusal is put in each packet and version, which all allow different codes.
import type { RefusalCode } from '../chain/refusal.ts'
import { RETURN_CODES, Reason, type Version } from '../wire/protocol.ts'

export const REASON_OF: Record<RefusalCode, number> = {
  'not-authorized': Reason.notAuthorized,
  'bad-credentials': Reason.badCredentials,
  banned: Reason.banned,
  unavailable: Reason.unavailable,
  'quota-exceeded': Reason.quotaExceeded,
  'bad-payload': Reason.badPayload,
  'bad-client-id': Reason.badClientId,
  'bad-auth-method': Reason.badAuthMethod,
  'unsupported-version': Reason.unsupportedVersion,
  'bad-topic': Reason.badTopic,
  'bad-filter': Reason.badFilter,
  'unsupported-share': Reason.unsupportedShare,
}

const IN_CONNACK: Record<number, number> = {
  [Reason.shuttingDown]: Reason.unavailable,
  [Reason.keepAliveTimeout]: Reason.unavailable,
  [Reason.takenOver]: Reason.unavailable,
  [Reason.badTopicAlias]: Reason.protocolError,
  [Reason.administrative]: Reason.notAuthorized,
  [Reason.badFilter]: Reason.notAuthorized,
  [Reason.unsupportedShare]: Reason.notAuthorized,
}

const IN_OLD_CONNACK: Record<number, number> = {
  [Reason.unspecified]: Reason.unavailable,
  [Reason.quotaExceeded]: Reason.unavailable,
  [Reason.banned]: Reason.notAuthorized,
  [Reason.badAuthMethod]: Reason.notAuthorized,
  [Reason.badPayload]: Reason.notAuthorized,
  [Reason.badTopic]: Reason.notAuthorized,
}

/** Undefined where this version cannot say it, and the connection just closes. */
export function connackCode(reason: number, version: Version): number | undefined {
  const code = IN_CONNACK[reason] ?? reason
  if (version === 5) return code
  const old = RETURN_CODES.indexOf(IN_OLD_CONNACK[code] ?? code)
  return old === -1 ? undefined : old
}

const IN_DISCONNECT: Record<number, number> = {
  [Reason.unsupportedVersion]: Reason.notAuthorized,
  [Reason.badClientId]: Reason.notAuthorized,
  [Reason.badCredentials]: Reason.notAuthorized,
  [Reason.banned]: Reason.notAuthorized,
  [Reason.badAuthMethod]: Reason.notAuthorized,
  [Reason.unavailable]: Reason.unspecified,
}

export const disconnectCode = (reason: number): number => IN_DISCONNECT[reason] ?? reason

/** What an acknowledgement can say. Any other refusal is "not authorized" there. */
type AckCodes = Partial<Record<RefusalCode, number>>

const IN_UNSUBACK: AckCodes = {
  unavailable: Reason.unspecified,
  'quota-exceeded': Reason.unspecified,
  'bad-topic': Reason.badFilter,
  'bad-filter': Reason.badFilter,
  'unsupported-share': Reason.badFilter,
}

const IN_SUBACK: AckCodes = {
  ...IN_UNSUBACK,
  'quota-exceeded': Reason.quotaExceeded,
  'unsupported-share': Reason.unsupportedShare,
}

const IN_PUBACK: AckCodes = {
  unavailable: Reason.unspecified,
  'quota-exceeded': Reason.quotaExceeded,
  'bad-payload': Reason.badPayload,
  'bad-topic': Reason.badTopic,
  'bad-filter': Reason.badTopic,
}

export function subscribeCode(code: RefusalCode, version: Version): number {
  return version < 5 ? Reason.unspecified : (IN_SUBACK[code] ?? Reason.notAuthorized)
}

export function unsubscribeCode(code: RefusalCode, version: Version): number {
  return version < 5 ? Reason.unspecified : (IN_UNSUBACK[code] ?? Reason.notAuthorized)
}

export const publishCode = (code: RefusalCode): number => IN_PUBACK[code] ?? Reason.notAuthorized

/** The refusal code nearest to what a broker answered, in a CONNACK of any version or in an acknowledgement. */
export function refusalCodeOf(code: number): RefusalCode {
  const reason = RETURN_CODES[code] ?? code
  const found = Object.entries(REASON_OF).find(([, value]) => value === reason)
  return (found?.[0] as RefusalCode | undefined) ?? 'unavailable'
}
