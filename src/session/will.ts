import { type Decision, faultDenial, type Refused, refused } from '../chain/decision.ts'
import type { Step } from '../chain/steps.ts'
import type { WillFields } from '../wire/connect.ts'
import { LONGEST_FIELD } from '../wire/encode.ts'
import type { MessageView } from '../wire/publish.ts'
import { tooDeep, tooLargeToPass } from './denials.ts'
import type { Environment } from './environment.ts'
import { HookMessage } from './message.ts'
import type { SessionState } from './state.ts'

export function judgeWill(
  { chain, limits }: Environment,
  { client }: SessionState,
  message: HookMessage,
  steps: Step[],
): Decision | Promise<Decision> {
  return tooDeep('will', message.topic, limits) ?? chain.decide(steps, client, message, 'will', message.topic)
}

/** The will as the hooks left it, or why it cannot be sent so. */
export function encodeWill(
  { chain }: Environment,
  { terms: { prefix }, version, client }: SessionState,
  view: MessageView,
  message: HookMessage,
): WillFields | Refused {
  const topic = prefix + message.topic
  const payload = HookMessage.editedPayload(message) ?? view.payload
  if (Buffer.byteLength(topic) > LONGEST_FIELD || payload.length > LONGEST_FIELD)
    return tooLargeToPass('will', view.topic)
  try {
    const edited = version === 5 ? HookMessage.editedProperties(message, 'will', prefix) : undefined
    return { topic, payload, qos: view.qos, retain: message.retain, properties: edited ?? view.properties.bytes }
  } catch (error) {
    chain.monitor.fault('hooks', 'authPublish', error, client)
    return refused(faultDenial('will', view.topic, 'hooks'))
  }
}

/** Asks the rules about the will again, and calls `revoked` if they no longer allow it. A "not now" changes nothing. */
export function reviewWill(environment: Environment, state: SessionState, revoked: (refusal: Refused) => void): void {
  const { will } = state
  if (!will) return
  const conclude = (decision: Decision): void => {
    if (decision?.kind === 'not-now' || state.closed) return
    const isNews = !will.revoked
    will.revoked = decision !== undefined
    if (decision && isNews) revoked(decision)
  }
  const message = new HookMessage(will.view, will.view.topic)
  const decision = judgeWill(environment, state, message, environment.chain.rules('authPublish'))
  if (decision instanceof Promise) void decision.then(conclude)
  else conclude(decision)
}
