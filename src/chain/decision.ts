import { type Action, type Denial, denial, deny } from './refusal.ts'

/** "No". It is final. */
export interface Refused {
  readonly kind: 'refused'
  readonly denial: Denial
}

/** "Not now": nobody could judge the packet. It must not be acknowledged as if it had been taken. */
export interface NotNow {
  readonly kind: 'not-now'
  /** What is reported if it comes to nothing. */
  readonly denial: Denial
  /** How many packets the hook that failed had passed, in the same phase, when it was asked. */
  readonly passed: number
}

/** The chain's three answers. Undefined is "yes". */
export type Decision = undefined | Refused | NotNow

export const refused = (denial: Denial): Refused => ({ kind: 'refused', denial })

/** What a defect in a hook, or in what it wrote, amounts to. The device learns nothing of the cause. */
export function faultDenial(action: Action, topic: string | undefined, by: string): Denial {
  const code = action === 'connect' ? 'unavailable' : 'not-authorized'
  return denial(action, topic, by, deny('internal error', { code, detail: 'a hook failed' }))
}

/** The same for a fault that may pass. */
export function outageDenial(action: Action, topic: string | undefined, by: string): Denial {
  return denial(
    action,
    topic,
    by,
    deny('internal error', { code: 'unavailable', detail: 'a hook timed out, or could not reach a service' }),
  )
}
