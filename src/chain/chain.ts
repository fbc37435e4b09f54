import type { Clock } from '../runtime/clock.ts'
import { isThenable } from '../runtime/eventually.ts'
import { answerCountOf } from './answer-count.ts'
import type { ClientRecord } from './client-record.ts'
import { type Decision, faultDenial, outageDenial, refused } from './decision.ts'
import type { AuthPhase, Hook, Phase } from './hook.ts'
import { isOutage } from './outage.ts'
import { type Action, denial, deny, isRefusal, type Refusal } from './refusal.ts'
import { listSteps, type Slot, type Step } from './steps.ts'

export interface ChainMonitor {
  fault(hook: string, phase: Phase, error: unknown, client: ClientRecord | undefined): void
  /** An async call has settled, or run out of time. */
  waited(hook: string, phase: Phase, milliseconds: number): void
}

// A client whose `on…` calls weigh this much is not read until they settle. A call weighs 1, and more for a large packet.
const OBSERVING_LIMIT = 256
const BYTES_PER_WEIGHT = 65_536

const GONE = deny('the connection has ended', { code: 'unavailable' })

/** Runs hooks in order, and synchronously until one of them returns a promise. */
export class Chain {
  /** Per phase, only the hooks that have it. */
  steps: Record<Phase, Step[]>
  /** Counts the times that a rule was replaced. */
  revision = 0
  readonly monitor: ChainMonitor
  readonly #slots: Slot[]
  readonly #clock: Clock
  /** The lists that `rules` gave out. A review stays with the rules, also after one of them had to wait. */
  readonly #reviews = new WeakSet<Step[]>()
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
    this.steps = listSteps(this.#slots, this.steps)
    if (this.#slots[slot]?.role === 'rule') this.revision++
  }

  /** The steps that judge a will or a subscription again after a reload. */
  rules(phase: AuthPhase): Step[] {
    const rules = this.steps[phase].filter(({ slot }) => this.#slots[slot]?.role === 'rule')
    this.#reviews.add(rules)
    return rules
  }

  /** The steps for a packet that is asked about once more. It has been counted already. */
  withoutLimits(phase: AuthPhase): Step[] {
    return this.steps[phase].filter(({ slot }) => this.#slots[slot]?.role !== 'limit')
  }

  /** Asks the steps of an `auth…` phase. It neither throws nor rejects: a fault is a "no" or a "not now". */
  decide(
    steps: Step[],
    client: ClientRecord,
    subject: unknown,
    action: Action,
    topic: string | undefined,
  ): Decision | Promise<Decision> {
    for (let index = 0; index < steps.length; index++) {
      const step = steps[index] as Step
      if (client.ended) return { kind: 'not-now', denial: denial(action, topic, step.name, GONE), passed: 0 }
      try {
        const verdict = step.run(client.view(step.slot), subject)
        if (verdict !== undefined && verdict !== true) {
          if (isThenable(verdict)) return this.#decideLater(verdict, steps, step, client, subject, action, topic)
          const decision = readVerdict(verdict, step, client, action, topic, step.passed)
          if (decision) return decision
        }
        step.passed++
      } catch (error) {
        return this.#fault(error, step, client, action, topic, step.passed)
      }
    }
    return undefined
  }

  #fault(
    error: unknown,
    { name, phase, slot }: Step,
    client: ClientRecord,
    action: Action,
    topic: string | undefined,
    passed: number,
  ): Decision {
    this.monitor.fault(name, phase, error, client)
    const onFault = this.#slots[slot]?.onFault ?? (isOutage(error) ? 'retry' : 'refuse')
    if (onFault === 'refuse') return refused(faultDenial(action, topic, name))
    return { kind: 'not-now', denial: outageDenial(action, topic, name), passed }
  }

  async #decideLater(
    pending: PromiseLike<unknown>,
    steps: Step[],
    step: Step,
    client: ClientRecord,
    subject: unknown,
    action: Action,
    topic: string | undefined,
  ): Promise<Decision> {
    const { passed } = step
    // At a CONNECT, the limits wait for other logins, and not for a rate.
    const isRate = action !== 'connect' && this.#slots[step.slot]?.role === 'limit'
    if (isRate) client.host.waitsForRate?.(true)
    try {
      const decision = readVerdict(await this.#inTime(pending, step), step, client, action, topic, passed)
      if (decision) return decision
    } catch (error) {
      return this.#fault(error, step, client, action, topic, passed)
    } finally {
      if (isRate) client.host.waitsForRate?.(false)
    }
    step.passed++
    // Looked up anew, since a reload may have replaced the hooks that are still to come.
    const backwards = step.phase === 'authDeliver'
    const isReview = this.#reviews.has(steps)
    const all = isReview ? this.rules(step.phase as AuthPhase) : this.steps[step.phase]
    const rest = all.filter(({ slot }) => (backwards ? slot < step.slot : slot > step.slot))
    if (isReview) this.#reviews.add(rest)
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

  /** Tells each hook of a client's successor, as that hook sees it. */
  takeover(client: ClientRecord, next: ClientRecord): void {
    for (const step of this.steps.onTakeover) this.notify([step], client, next.view(step.slot))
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
      const timer = timeout === undefined ? undefined : this.#clock.after(timeout, () => fail(timedOut(timeout)))
      Promise.resolve(pending).then(finish(resolve), fail)
    })
  }
}

const timedOut = (milliseconds: number): Error =>
  Object.defineProperty(new Error(`timed out after ${milliseconds} ms`), 'code', { value: 'ETIMEDOUT' })

function checkObservation(result: unknown): void {
  if (isRefusal(result)) throw new TypeError('an on… hook returned deny(), which refuses only in an auth… hook')
}

function readVerdict(
  verdict: unknown,
  step: Step,
  client: ClientRecord,
  action: Action,
  topic: string | undefined,
  passed: number,
): Decision {
  if (verdict === undefined || verdict === true) return undefined
  if (verdict !== false && !isRefusal(verdict)) {
    // Only the type is named: the value may be a secret.
    const kind = verdict === null ? 'null' : `a value of type ${typeof verdict}`
    throw new TypeError(`${step.phase} returned ${kind}; it may return nothing, true, false or deny()`)
  }
  const denied = denial(action, topic, step.name, verdict || deny())
  if (!denied.shadow) {
    if (denied.code !== 'unavailable') return refused(denied)
    return { kind: 'not-now', denial: denied, passed: answerCountOf(verdict as Refusal) ?? passed }
  }
  client.host.shadowed(denied)
  return undefined
}
