import { isThenable } from '../topics/eventually.ts'
import type { Client } from './client.ts'
import type { ClientRecord } from './client-record.ts'
import type { Clock } from './clock.ts'
import { AUTH_PHASES, EVENT_PHASES, type Hook, type Phase } from './hook.ts'
import { type Action, type Denial, denial, deny, isRefusal } from './refusal.ts'

/** A place in the chain. Its hook may be replaced while clients are connected, and `client.state` stays. */
export interface Slot {
  readonly name: string
  /** In milliseconds. A built-in has none, since it bounds its own waits. */
  readonly timeout?: number | undefined
  readonly hook?: Hook | undefined
}

export interface Step {
  readonly slot: number
  readonly name: string
  readonly phase: Phase
  readonly timeout: number | undefined
  readonly run: (client?: Client, subject?: unknown, extra?: unknown) => unknown
}

export interface ChainMonitor {
  fault(hook: string, phase: Phase, error: unknown, client: ClientRecord | undefined): void
  /** An async call has settled, or run out of time. */
  waited(hook: string, phase: Phase, milliseconds: number): void
}

/** Undefined when all hooks passed. */
export type Decision = Denial | undefined

// A client whose `on…` calls weigh this much is not read until they settle. A call weighs 1, and more for a large packet.
const OBSERVING_LIMIT = 256
const BYTES_PER_WEIGHT = 65_536

const PHASES = [...AUTH_PHASES, ...EVENT_PHASES, 'close'] as const
const GONE = deny('the connection has ended', { code: 'unavailable' })

/** What a fault in a hook, or in what it wrote, amounts to. The device learns nothing of the cause. */
export function faultDenial(action: Action, topic: string | undefined, by: string): Denial {
  const code = action === 'connect' ? 'unavailable' : 'not-authorized'
  return denial(action, topic, by, deny('internal error', { code, detail: 'a hook failed' }))
}

/** Runs hooks in order, and synchronously until one of them returns a promise. */
export class Chain {
  /** Per phase, only the hooks that have it. */
  steps: Record<Phase, Step[]>
  readonly monitor: ChainMonitor
  readonly #slots: Slot[]
  readonly #clock: Clock
  readonly #observing = new Set<Promise<unknown>>()

  constructor(slots: readonly Slot[], clock: Clock, monitor: ChainMonitor) {
    this.#slots = [...slots]
    this.#clock = clock
    this.monitor = monitor
    this.steps = listSteps(slots)
  }

  get size(): number {
    return this.#slots.length
  }

  replace(slot: number, hook: Hook | undefined): void {
    this.#slots[slot] = { ...(this.#slots[slot] as Slot), hook }
    this.steps = listSteps(this.#slots)
  }

  /** Asks the steps of an `auth…` phase. It neither throws nor rejects: a fault refuses. */
  decide(
    steps: Step[],
    client: ClientRecord,
    subject: unknown,
    action: Action,
    topic: string | undefined,
  ): Decision | Promise<Decision> {
    for (let index = 0; index < steps.length; index++) {
      const step = steps[index] as Step
      if (client.ended) return denial(action, topic, step.name, GONE)
      try {
        const verdict = step.run(client.view(step.slot), subject)
        if (verdict === undefined || verdict === true) continue
        if (isThenable(verdict)) return this.#decideLater(verdict, step, client, subject, action, topic)
        const refused = readVerdict(verdict, step, client, action, topic)
        if (refused) return refused
      } catch (error) {
        this.monitor.fault(step.name, step.phase, error, client)
        return faultDenial(action, topic, step.name)
      }
    }
    return undefined
  }

  async #decideLater(
    pending: PromiseLike<unknown>,
    step: Step,
    client: ClientRecord,
    subject: unknown,
    action: Action,
    topic: string | undefined,
  ): Promise<Decision> {
    try {
      const refused = readVerdict(await this.#inTime(pending, step), step, client, action, topic)
      if (refused) return refused
    } catch (error) {
      this.monitor.fault(step.name, step.phase, error, client)
      return faultDenial(action, topic, step.name)
    }
    // Looked up anew, since a reload may have replaced the hooks that are still to come.
    const backwards = step.phase === 'authDeliver'
    const rest = this.steps[step.phase].filter(({ slot }) => (backwards ? slot < step.slot : slot > step.slot))
    return this.decide(rest, client, subject, action, topic)
  }

  /** Tells the steps of an `on…` phase, and waits for none of them. `size` is that of the packet that they may keep. */
  notify(steps: Step[], client: ClientRecord, subject?: unknown, extra?: unknown, size = 0): void {
    for (const step of steps) {
      try {
        const result = step.run(client.view(step.slot), subject, extra)
        if (result === undefined) continue
        if (!isThenable(result)) checkObservation(result)
        else this.#observe(result, step, client, 1 + Math.floor(size / BYTES_PER_WEIGHT))
      } catch (error) {
        this.monitor.fault(step.name, step.phase, error, client)
      }
    }
  }

  #observe(pending: PromiseLike<unknown>, step: Step, client: ClientRecord, weight: number): void {
    const weigh = (change: number): void => {
      const lagged = client.observing >= OBSERVING_LIMIT
      client.observing += change
      if (lagged !== client.observing >= OBSERVING_LIMIT) client.host.observersLag(!lagged)
    }
    const settled: Promise<unknown> = this.#inTime(pending, step)
      .then(checkObservation)
      .catch((error) => this.monitor.fault(step.name, step.phase, error, client))
      .then(() => {
        this.#observing.delete(settled)
        weigh(-weight)
      })
    this.#observing.add(settled)
    weigh(weight)
  }

  /** Resolves when the `on…` calls that are under way have settled. */
  async idle(): Promise<void> {
    await Promise.all(this.#observing)
  }

  /** Lets the `on…` calls finish, then closes each hook, the last first. */
  async close(): Promise<void> {
    await this.idle()
    for (const step of this.steps.close.toReversed()) {
      try {
        const result = step.run()
        if (isThenable(result)) await this.#inTime(result, step)
      } catch (error) {
        this.monitor.fault(step.name, step.phase, error, undefined)
      }
    }
  }

  #inTime(pending: PromiseLike<unknown>, { name, phase, timeout }: Step): Promise<unknown> {
    const began = performance.now()
    return new Promise((resolve, reject) => {
      let over = false
      const finish = (settle: (outcome: unknown) => void) => (outcome: unknown) => {
        if (over) return
        over = true
        timer?.cancel()
        this.monitor.waited(name, phase, performance.now() - began)
        settle(outcome)
      }
      const fail = finish(reject)
      const timer =
        timeout === undefined
          ? undefined
          : this.#clock.after(timeout, () => fail(new Error(`timed out after ${timeout} ms`)))
      Promise.resolve(pending).then(finish(resolve), fail)
    })
  }
}

function checkObservation(result: unknown): void {
  if (isRefusal(result)) throw new TypeError('an on… hook returned deny(), which refuses only in an auth… hook')
}

function readVerdict(
  verdict: unknown,
  step: Step,
  client: ClientRecord,
  action: Action,
  topic: string | undefined,
): Decision {
  if (verdict === undefined || verdict === true) return undefined
  if (verdict !== false && !isRefusal(verdict)) {
    // Only the type is named: the value may be a secret.
    const kind = verdict === null ? 'null' : `a value of type ${typeof verdict}`
    throw new TypeError(`${step.phase} returned ${kind}; it may return nothing, true, false or deny()`)
  }
  const refused = denial(action, topic, step.name, verdict || deny())
  if (!refused.shadow) return refused
  client.host.shadowed(refused)
  return undefined
}

function listSteps(slots: readonly Slot[]): Record<Phase, Step[]> {
  const stepsOf = (phase: Phase): Step[] =>
    slots.flatMap(({ name, timeout, hook }, slot) => {
      const method = hook?.[phase] as Step['run'] | undefined
      return method ? [{ slot, name, phase, timeout, run: method.bind(hook) }] : []
    })
  const steps = Object.fromEntries(PHASES.map((phase) => [phase, stepsOf(phase)])) as Record<Phase, Step[]>
  steps.authDeliver.reverse()
  return steps
}
