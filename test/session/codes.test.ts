import allowed from 'mqtt-packet/constants.js'
import { expect, test } from 'vitest'
import { REFUSAL_CODES } from '../../src/chain/refusal.ts'
import { connackCode, disconnectCode, publishCode, subscribeCode, unsubscribeCode } from '../../src/session/codes.ts'
import { isFailure, Reason } from '../../src/wire/protocol.ts'
import { CONNACK_CODES } from '../support/connack-codes.ts'

const REASONS = Object.values(Reason).filter(isFailure)
const codesIn = (names) => Object.keys(names).map(Number)

test.each([
  ['CONNACK', REASONS, connackCode, CONNACK_CODES],
  ['DISCONNECT', REASONS, disconnectCode, codesIn(allowed.MQTT5_DISCONNECT_CODES)],
  ['PUBACK or PUBREC', REFUSAL_CODES, publishCode, codesIn(allowed.MQTT5_PUBACK_PUBREC_CODES)],
  ['SUBACK', REFUSAL_CODES, subscribeCode, codesIn(allowed.MQTT5_SUBACK_CODES)],
  ['UNSUBACK', REFUSAL_CODES, unsubscribeCode, codesIn(allowed.MQTT5_UNSUBACK_CODES)],
])('whatever the cause, %s gets a failure code that MQTT 5 allows in it', (_, causes, codeFor, codes) => {
  expect(causes.filter((cause) => !codes.filter(isFailure).includes(codeFor(cause, 5)))).toEqual([])
})
