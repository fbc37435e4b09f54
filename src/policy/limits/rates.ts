import type { Client } from '../../chain/client.ts'
import type { LimitsConfig } from '../../config/schema/limits.ts'
import { forEachInTurns } from '../../runtime/turns.ts'
import { Bucket, LONGEST_SLEEP } from './bucket.ts'
import { hasRate, type Plan, Plans, type Rates } from './plans.ts'

const SWEEP_EVERY = 10_000
/** How long a device's next connection waits for a rate, at most. */
const LONGEST_GRACE = 1000
/** With a message rate, a connection's filters have one too: this at least, after a burst of `maxSubscriptions`. */
const LEAST_FILTER_RATE = 100

/** The message rate and the byte rate of one client or one tenant. */
class Allowance {
  rates: Rates | undefined
  messages: Bucket | undefined
  bytes: Bucket | undefined

  constructor(rates: Rates) {
    this.configure(rates)
  }

  configure(rates: Rates | undefined): void {
    const adjusted = (bucket: Bucket | undefined, rate: number | undefined) =>
      bucket ? bucket.withRate(rate) : rate === undefined ? undefined : new Bucket(rate)
    this.rates = rates
    this.messages = adjusted(this.messages, rates?.messagesPerSecond)
    this.bytes = adjusted(this.bytes, rates?.bytesPerSecond)
  }
}

/** The allowances of tenants. One outlives its connections, or reconnecting would earn a new burst. */
class TenantAllowances {
  readonly #byKey = new Map<string, Allowance>()
  #sweeper: NodeJS.Timeout | undefined

  /** The allowance that is kept under this key, brought to these rates. */
  get(key: string, rates: Rates): Allowance {
    let allowance = this.#byKey.get(key)
    if (!allowance) {
      allowance = new Allowance(rates)
      this.#byKey.set(key, allowance)
      this.#sweepLater()
    } else if (allowance.rates !== rates) allowance.configure(rates)
    return allowance
  }

  #sweepLater(): void {
    this.#sweeper ??= setTimeout(() => {
      this.#sweeper = undefined
      for (const [key, { messages, bytes }] of this.#byKey) {
        if (messages?.idle !== false && bytes?.idle !== false) this.#byKey.delete(key)
      }
      if (this.#byKey.size > 0) this.#sweepLater()
    }, SWEEP_EVERY).unref()
  }
}

export interface RateState {
  /** The client's plan, and the plans that it was chosen from. It is chosen again when a reload has replaced them. */
  plan: Plan
  plans: Plans
  /** The key of the tenant's allowance that it draws on, if there is one. */
  shared: string | undefined
  /** Made at the first publish, so that an idle connection has none. */
  allowance: Allowance
  filters: Bucket | undefined
  /** Ends the wait at hand. */
  stopWaiting: (() => void) | undefined
  waitsForTenant: boolean
  ended: boolean
  /** The device's next connection, which waits for this one; and on that, this one. */
  next: Partial<RateState> | undefined
  previous: Client<RateState> | undefined
  grace: NodeJS.Timeout | undefined
  /** Its messages pass at once, and their time is added to `owesUntil`. */
  onCredit: boolean
  /** When what has passed on credit will have been paid for. The next connection inherits it. */
  owesUntil: number | undefined
}

/** In milliseconds, what one message takes at the slower of the two rates. */
const timeAt = (rates: Rates | undefined, size: number): number =>
  1000 *
  Math.max(
    1 / (rates?.messagesPerSecond ?? Number.POSITIVE_INFINITY),
    size / (rates?.bytesPerSecond ?? Number.POSITIVE_INFINITY),
  )

const sameRates = (a: Rates, b: Rates): boolean =>
  a.messagesPerSecond === b.messagesPerSecond && a.bytesPerSecond === b.bytesPerSecond

export const hasRates = (plans: Plans): boolean =>
  plans.some(({ client, tenant }) => hasRate(client) || hasRate(tenant))

function filterRateOf({ client, tenant }: Plan): number | undefined {
  const messageRate = client.messagesPerSecond ?? tenant.messagesPerSecond
  return messageRate === undefined ? undefined : Math.max(messageRate, LEAST_FILTER_RATE)
}

function sharedKeyOf(tenant: string | undefined, plan: Plan): string | undefined {
  if (tenant === undefined || !hasRate(plan.tenant)) return undefined
  return plan.share === undefined ? tenant : `${tenant}\0${plan.share}`
}

function take(bucket: Bucket, cost: number, state: Partial<RateState>): Promise<void> | undefined {
  const wait = bucket.take(cost, state)
  if (wait) state.stopWaiting = () => bucket.abandon(state)
  return wait
}

/** Holds each publish to its client's rates, and then to its tenant's. */
export class Pacer {
  #plans = new Plans()
  readonly #tenants = new TenantAllowances()
  #grace = LONGEST_GRACE
  #filterBurst = 0

  configure(limits: LimitsConfig, plans: Plans, clients: Iterable<Client<RateState>>): void {
    const wasPacing = hasRates(this.#plans)
    this.#plans = plans
    this.#filterBurst = limits.maxSubscriptions
    this.#grace = Math.min(LONGEST_GRACE, limits.connectTimeout / 4)
    // A client's next message would bring it up to date, but one that waits for a rate sends none.
    if (wasPacing) void forEachInTurns(clients, (client) => client.state.plan && this.#planOf(client))
  }

  /** Undefined where the message is within every rate. */
  pace(client: Client<RateState>, size: number, firstStep = 0): Promise<void> | undefined {
    const { state } = client
    const plan = this.#planOf(client)
    if (state.onCredit) return void this.#charge(state, plan, size)
    const debt = state.owesUntil === undefined ? undefined : this.#repay(state)
    if (debt) return this.#resume(debt, client, size, 0)
    if (!state.allowance && hasRate(plan.client)) state.allowance = new Allowance(plan.client)
    const own = state.allowance
    const shared = state.shared === undefined ? undefined : this.#tenants.get(state.shared, plan.tenant)
    for (let step = firstStep; step < 4; step++) {
      const allowance = step < 2 ? own : shared
      const countsBytes = step % 2 === 1
      const bucket = countsBytes ? allowance?.bytes : allowance?.messages
      const wait = bucket && take(bucket, countsBytes ? size : 1, state)
      if (!wait) continue
      state.waitsForTenant = allowance === shared
      return this.#resume(wait, client, size, step + 1)
    }
    return undefined
  }

  /** For one filter of a SUBSCRIBE or UNSUBSCRIBE. */
  paceFilter(client: Client<RateState>): Promise<void> | undefined {
    const { state } = client
    const rate = filterRateOf(this.#planOf(client))
    if (rate === undefined || state.onCredit) return undefined
    state.filters ??= new Bucket(rate, this.#filterBurst)
    return take(state.filters, 1, state)
  }

  /** A rate must not keep the device's next connection out. So after a moment, the rest passes on credit. */
  takeover(client: Client<RateState>, { state: next }: Client<RateState>): void {
    const { state } = client
    state.next = next
    next.previous = client
    state.grace ??= setTimeout(() => {
      state.onCredit = true
      state.stopWaiting?.()
    }, this.#grace).unref()
  }

  connected(client: Client<RateState>): void {
    const { state } = client
    const { previous } = state
    state.previous = undefined
    const plan = this.#planOf(client)
    if (previous?.state.owesUntil === undefined || !(hasRate(plan.client) || state.shared !== undefined)) return
    // It may have ended before a reload that cancels its debt.
    this.#planOf(previous)
    state.owesUntil = previous.state.owesUntil
  }

  end({ state }: Client<RateState>): void {
    const { previous, next } = state
    state.ended = true
    state.stopWaiting?.()
    clearTimeout(state.grace)
    // It never connected, so what it would have inherited is for the one behind it, or stays with the one before.
    if (previous && next?.previous?.state === state) next.previous = previous
    const before = previous?.state
    if (before?.next !== state) return
    clearTimeout(before.grace)
    before.grace = before.next = undefined
    before.onCredit = false
  }

  #planOf(client: Client<RateState>): Plan {
    const { plan, plans } = client.state
    return plan && plans === this.#plans ? plan : this.#choosePlan(client)
  }

  #choosePlan(client: Client<RateState>): Plan {
    const { state, tenant } = client
    const { plan: old, shared: oldShared } = state
    const plan = this.#plans.ofClient(client) ?? this.#plans.general
    state.plan = plan
    state.plans = this.#plans
    state.shared = sharedKeyOf(tenant, plan)
    if (!old) return plan
    const moved = state.shared !== oldShared
    if (!moved && sameRates(old.client, plan.client) && sameRates(old.tenant, plan.tenant)) return plan
    state.allowance?.configure(plan.client)
    if (state.filters) state.filters = state.filters.withRate(filterRateOf(plan))
    if (!moved && state.shared !== undefined) this.#tenants.get(state.shared, plan.tenant)
    // It waits for an allowance that is no longer its own, or for a debt that was reckoned by rates that no longer hold.
    if (state.owesUntil !== undefined || (moved && state.waitsForTenant)) state.stopWaiting?.()
    state.owesUntil = undefined
    return plan
  }

  #charge(state: Partial<RateState>, { client, tenant }: Plan, size: number): void {
    const time = Math.max(timeAt(client, size), state.shared === undefined ? 0 : timeAt(tenant, size))
    state.owesUntil = Math.max(state.owesUntil ?? 0, performance.now()) + time
  }

  #repay(state: Partial<RateState>): Promise<void> | undefined {
    const left = (state.owesUntil ?? 0) - performance.now()
    if (left <= 0) {
      state.owesUntil = undefined
      return undefined
    }
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, Math.min(Math.ceil(left), LONGEST_SLEEP)).unref()
      state.stopWaiting = () => {
        clearTimeout(timer)
        resolve()
      }
    })
  }

  async #resume(wait: Promise<void>, client: Client<RateState>, size: number, step: number): Promise<void> {
    await wait
    client.state.stopWaiting = undefined
    client.state.waitsForTenant = false
    if (!client.state.ended) await this.pace(client, size, step)
  }
}
