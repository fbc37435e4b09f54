import { type Decision, faultDenial, type Step } from '../chain/chain.ts'
import type { Denial } from '../chain/refusal.ts'
import type { WillFields } from '../wire/connect.ts'
import { LONGEST_FIELD } from '../wire/encode.ts'
import type { MessageView } from '../wire/publish.ts'
import { tooDeep, tooLargeToPass } from './denials.ts'
import { HookMessage } from './message.ts'
import type { Session } from './session.ts'

/** The will that the broker holds for a client. */
export interface StandingWill {
  /** As the device gave it. */
  readonly view: MessageView
  /** The policy no longer allows it. */
  revoked: boolean
}

export function judgeWill(session: Session, message: HookMessage, steps: Step[]): Decision | Promise<Decision> {
  const { chain, limits } = session.context
  return tooDeep('will', message.topic, limits) ?? chain.decide(steps, session.client, message, 'will', message.topic)
}

/** The will as the hooks left it, or why it cannot be sent so. */
export function encodeWill(session: Session, view: MessageView, message: HookMessage): WillFields | Denial {
  const { prefix } = session.terms
  const topic = prefix + message.topic
  const payload = HookMessage.editedPayload(message) ?? view.payload
  if (Buffer.byteLength(topic) > LONGEST_FIELD || payload.length > LONGEST_FIELD)
    return tooLargeToPass('will', view.topic)
  try {
    const edited = session.version === 5 ? HookMessage.editedProperties(message, 'will', prefix) : undefined
    return { topic, payload, qos: view.qos, retain: message.retain, properties: edited ?? view.properties.bytes }
  } catch (error) {
    session.context.chain.monitor.fault('hooks', 'authPublish', error, session.client)
    return faultDenial('will', view.topic, 'hooks')
  }
}

/** Asks `steps` about a will again, after a reload. The broker cannot be told until the connection ends. */
export function reviewWill(session: Session, steps: Step[]): void {
  const { will } = session
  if (!will || session.closed) return
  const conclude = (refused: Decision): void => {
    if (refused && !will.revoked && !session.closed) session.report(refused)
    will.revoked = refused !== undefined
  }
  const decision = judgeWill(session, new HookMessage(will.view, will.view.topic), steps)
  if (decision instanceof Promise) void decision.then(conclude)
  else conclude(decision)
}
