// The refusals that no hook makes.
import { type Refused, refused } from '../chain/decision.ts'
import { type Action, type Denial, denial, deny } from '../chain/refusal.ts'
import { countLevels } from '../topics/validity.ts'
import { refusalCodeOf } from './codes.ts'
import type { SessionLimits } from './environment.ts'

export function overLimit(action: Action, topic: string, rule: string, reason: string): Refused {
  return refused(denial(action, topic, 'limits', deny(reason, { code: 'quota-exceeded', rule })))
}

export function tooDeep(action: Action, topic: string, { maxTopicLevels }: SessionLimits): Refused | undefined {
  if (topic.length < maxTopicLevels || countLevels(topic) <= maxTopicLevels) return undefined
  return overLimit(action, topic, 'maxTopicLevels', `the topic has more than ${maxTopicLevels} levels`)
}

export function tooLargeToPass(action: Action, topic: string): Refused {
  return overLimit(action, topic, 'maximumPacketSize', 'the packet has become too large for its receiver')
}

export function refusedByBroker(action: Action, topic: string | undefined, code: number): Denial {
  const detail = `the broker answered 0x${code.toString(16).padStart(2, '0')}`
  // 0x80 is all that an MQTT 3.1.1 broker can say of a filter that its ACL refuses.
  const refusal = action === 'subscribe' && code === 0x80 ? 'not-authorized' : refusalCodeOf(code)
  return denial(action, topic, 'broker', deny('refused by the broker', { code: refusal, detail }))
}

export function brokerUnavailable(detail: string): Denial {
  return denial('connect', undefined, 'broker', deny('the broker is unavailable', { code: 'unavailable', detail }))
}
