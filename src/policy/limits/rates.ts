import { isDeepStrictEqual } from 'node:util'
import type { Client } from '../../chain/client.ts'
import type { LimitsConfig } from '../../config/schema/limits.ts'
import { Bucket, LONGEST_SLEEP } from './bucket.ts'

const SWEEP_EVERY = 10_000
/** How long a device's next connection waits for a rate, at most. */
const LONGEST_GRACE = 1000
/** With a message rate, a connection's filters have one too: this at least, after a burst of `maxSubscriptions`. */
const LEAST_FILTER_RATE = 100

type Rates = NonNullable<LimitsConfig['client']>

/** The message rate and the byte rate of one client or one tenant. */
class Allowance {
  messages: Bucket | undefined
  bytes: Bucket | undefined

  constructor(rates: Rates) {
    this.configure(rates)
  }

  configure(rates: Rates | undefined): void {
    const adjusted = (bucket: Bucket | undefined, rate: number | undefined) =>
      bucket ? bucket.withRate(rate) : rate === undefined ? undefined : new Bucket(rate)
    this.messages = adjusted(this.messages, rates?.messagesPerSecond)
    this.bytes = adjusted(this.bytes, rates?.bytesPerSecond)
  }
}

export interface RateState {
  /** Made at the first publish, so that an idle connection has none. */
  allowance: Allowance
  filters: Bucket | undefined
  /** Ends the wait at hand. */
  stopWaiting: (() => void) | undefined
  ended: boolean
  /** The device's next connection, which waits for this one; and on that, this one. */
  next: Partial<RateState> | undefined
  previous: Partial<RateState> | undefined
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

const ifAny = (rates: Rates | undefined): Rates | undefined =>
  (rates?.messagesPerSecond ?? rates?.bytesPerSecond) === undefined ? undefined : rates

export const hasRates = ({ client, tenant }: LimitsConfig): boolean => Boolean(ifAny(client) ?? ifAny(tenant))

function take(bucket: Bucket, cost: number, state: Partial<RateState>): Promise<void> | undefined {
  const wait = bucket.take(cost, state)
  if (wait) state.stopWaiting = () => bucket.abandon(state)
  return wait
}

/** Holds each publish to its client's rates, and then to its tenant's. */
export class Pacer {
  #clientRates: Rates | undefined
  #tenantRates: Rates | undefined
  /** A tenant's allowance outlives its connections, or reconnecting would earn a new burst. */
  readonly #tenants = new Map<string, Allowance>()
  #sweeper: NodeJS.Timeout | undefined
  #grace = LONGEST_GRACE
  #filterRate: number | undefined
  #filterBurst = 0

  configure(limits: LimitsConfig, clients: Iterable<Client<RateState>>): void {
    const { client, tenant } = limits
    const messageRate = client?.messagesPerSecond ?? tenant?.messagesPerSecond
    const changed = !isDeepStrictEqual([this.#clientRates, this.#tenantRates], [ifAny(client), ifAny(tenant)])
    this.#filterRate = messageRate === undefined ? undefined : Math.max(messageRate, LEAST_FILTER_RATE)
    this.#filterBurst = limits.maxSubscriptions
    this.#grace = Math.min(LONGEST_GRACE, limits.connectTimeout / 4)
    if (!changed) return
    if (this.#clientRates ?? this.#tenantRates) {
      for (const { state } of clients) {
        state.allowance?.configure(client)
        if (state.filters) state.filters = state.filters.withRate(this.#filterRate)
        // It was reckoned by rates that no longer hold.
        if (state.owesUntil === undefined) continue
        state.owesUntil = undefined
        state.stopWaiting?.()
      }
    }
    for (const allowance of this.#tenants.values()) allowance.configure(tenant)
    this.#clientRates = ifAny(client)
    this.#tenantRates = ifAny(tenant)
  }

  /** Undefined where the message is within every rate. */
  pace(client: Client<RateState>, size: number, firstStep = 0): Promise<void> | undefined {
    const { state } = client
    if (state.onCredit) return void this.#charge(client, size)
    const debt = state.owesUntil === undefined ? undefined : this.#repay(state)
    if (debt) return this.#resume(debt, client, size, 0)
    const own = this.#ownAllowance(state)
    const shared = this.#tenantAllowance(client.tenant)
    for (let step = firstStep; step < 4; step++) {
      const allowance = step < 2 ? own : shared
      const countsBytes = step % 2 === 1
      const bucket = countsBytes ? allowance?.bytes : allowance?.messages
      const wait = bucket && take(bucket, countsBytes ? size : 1, state)
      if (wait) return this.#resume(wait, client, size, step + 1)
    }
    return undefined
  }

  /** For one filter of a SUBSCRIBE or UNSUBSCRIBE. */
  paceFilter({ state }: Client<RateState>): Promise<void> | undefined {
    if (this.#filterRate === undefined || state.onCredit) return undefined
    state.filters ??= new Bucket(this.#filterRate, this.#filterBurst)
    return take(state.filters, 1, state)
  }

  /** A rate must not keep the device's next connection out. So after a moment, the rest passes on credit. */
  takeover({ state }: Client<RateState>, { state: next }: Client<RateState>): void {
    state.next = next
    next.previous = state
    state.grace ??= setTimeout(() => {
      state.onCredit = true
      state.stopWaiting?.()
    }, this.#grace).unref()
  }

  connected({ state }: Client<RateState>): void {
    const { previous } = state
    state.previous = undefined
    if (previous?.owesUntil !== undefined) state.owesUntil = previous.owesUntil
  }

  end({ state }: Client<RateState>): void {
    const { previous, next } = state
    state.ended = true
    state.stopWaiting?.()
    clearTimeout(state.grace)
    // It never connected, so what it would have inherited is for the one behind it, or stays with the one before.
    if (previous && next?.previous === state) next.previous = previous
    if (previous?.next !== state) return
    clearTimeout(previous.grace)
    previous.grace = previous.next = undefined
    previous.onCredit = false
  }

  #charge({ state, tenant }: Client<RateState>, size: number): void {
    const time = Math.max(timeAt(this.#clientRates, size), tenant === undefined ? 0 : timeAt(this.#tenantRates, size))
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
    if (!client.state.ended) await this.pace(client, size, step)
  }

  #ownAllowance(state: Partial<RateState>): Allowance | undefined {
    if (this.#clientRates) state.allowance ??= new Allowance(this.#clientRates)
    return state.allowance
  }

  #tenantAllowance(tenant: string | undefined): Allowance | undefined {
    if (tenant === undefined || !this.#tenantRates) return undefined
    let allowance = this.#tenants.get(tenant)
    if (!allowance) {
      allowance = new Allowance(this.#tenantRates)
      this.#tenants.set(tenant, allowance)
      this.#sweepLater()
    }
    return allowance
  }

  #sweepLater(): void {
    this.#sweeper ??= setTimeout(() => {
      this.#sweeper = undefined
      for (const [tenant, { messages, bytes }] of this.#tenants) {
        if (messages?.idle !== false && bytes?.idle !== false) this.#tenants.delete(tenant)
      }
      if (this.#tenants.size > 0) this.#sweepLater()
    }, SWEEP_EVERY).unref()
  }
}
