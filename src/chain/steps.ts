import type { Client } from './client.ts'
import { AUTH_PHASES, EVENT_PHASES, type Hook, type Phase } from './hook.ts'

export const ON_FAULT = ['retry', 'refuse'] as const
export type OnFault = (typeof ON_FAULT)[number]

/** A place in the chain. Its hook may be replaced while clients are connected, and `client.state` stays. */
export interface Slot {
  readonly name: string
  /** In milliseconds. A built-in has none, since it bounds its own waits. */
  readonly timeout?: number | undefined
  /** Whether every fault is a "not now", or none. Without it, those that look like an outage are. */
  readonly onFault?: OnFault | undefined
  /** A `rule` has no side effects, and a reload can change its answer. A `limit` counts each packet that it is shown. */
  readonly role?: 'rule' | 'limit' | undefined
  readonly hook?: Hook | undefined
}

/** One method of one hook. */
export interface Step {
  readonly slot: number
  readonly name: string
  readonly phase: Phase
  readonly timeout: number | undefined
  readonly run: (client?: Client, subject?: unknown, extra?: unknown) => unknown
  /** How often it has said yes. That tells a hook that is down from a message that it cannot take. */
  passed: number
}

const PHASES = [...AUTH_PHASES, ...EVENT_PHASES, 'close'] as const

/** Per phase, only the hooks that have it. */
export function listSteps(slots: readonly Slot[], earlier?: Record<Phase, Step[]>): Record<Phase, Step[]> {
  const stepsOf = (phase: Phase): Step[] =>
    slots.flatMap(({ name, timeout, hook }, slot) => {
      const method = hook?.[phase] as Step['run'] | undefined
      const passed = earlier?.[phase].find((step) => step.slot === slot)?.passed ?? 0
      return method ? [{ slot, name, phase, timeout, run: method.bind(hook), passed }] : []
    })
  const steps = Object.fromEntries(PHASES.map((phase) => [phase, stepsOf(phase)])) as Record<Phase, Step[]>
  steps.authDeliver.reverse()
  return steps
}
