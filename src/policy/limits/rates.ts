import type { Client } from '../../chain/client.ts'
import type { LimitsConfig } from '../../config/schema/limits.ts'
import { Bucket } from './bucket.ts'

const SWEEP_EVERY = 10_000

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
  waitingAt: Bucket | undefined
  ended: boolean
}

const ifAny = (rates: Rates | undefined): Rates | undefined =>
  (rates?.messagesPerSecond ?? rates?.bytesPerSecond) === undefined ? undefined : rates

export const hasRates = ({ client, tenant }: LimitsConfig): boolean => Boolean(ifAny(client) ?? ifAny(tenant))

/** Holds each publish to its client's rates, and then to its tenant's. */
export class Pacer {
  #clientRates: Rates | undefined
  #tenantRates: Rates | undefined
  /** A tenant's allowance outlives its connections, or reconnecting would earn a new burst. */
  readonly #tenants = new Map<string, Allowance>()
  #sweeper: NodeJS.Timeout | undefined

  configure({ client, tenant }: LimitsConfig, clients: Iterable<Client<RateState>>): void {
    if (this.#clientRates) for (const { state } of clients) state.allowance?.configure(client)
    for (const allowance of this.#tenants.values()) allowance.configure(tenant)
    this.#clientRates = ifAny(client)
    this.#tenantRates = ifAny(tenant)
  }

  /** Undefined where the message is within every rate. */
  pace(client: Client<RateState>, size: number, firstStep = 0): Promise<void> | undefined {
    const { state } = client
    const own = this.#ownAllowance(state)
    const shared = this.#tenantAllowance(client.tenant)
    for (let step = firstStep; step < 4; step++) {
      const allowance = step < 2 ? own : shared
      const countsBytes = step % 2 === 1
      const bucket = countsBytes ? allowance?.bytes : allowance?.messages
      const wait = bucket?.take(countsBytes ? size : 1, state)
      if (!wait) continue
      state.waitingAt = bucket
      return this.#resume(wait, client, size, step + 1)
    }
    return undefined
  }

  end({ state }: Client<RateState>): void {
    state.ended = true
    state.waitingAt?.abandon(state)
  }

  async #resume(wait: Promise<void>, client: Client<RateState>, size: number, step: number): Promise<void> {
    await wait
    client.state.waitingAt = undefined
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
