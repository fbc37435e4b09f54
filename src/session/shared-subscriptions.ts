import type { Decision } from '../chain/decision.ts'
import { EMPTY, uint } from '../wire/encode.ts'
import { type QoS, SUBACK, SUBSCRIBE, UNSUBACK, UNSUBSCRIBE } from '../wire/protocol.ts'
import { type RequestedFilter, rewriteFilterRequest } from '../wire/subscribe.ts'
import type { Environment } from './environment.ts'
import type { Item, Pending } from './filter-requests.ts'
import type { Pipeline } from './pipeline.ts'
import { HookSubscription } from './subscription.ts'
import type { Shared, SharedTable, SubscriptionTable } from './subscription-table.ts'

const ENTRY_BYTES = 256
const LONGEST_PROPERTIES = 1024
const NO_PROPERTIES = Buffer.from([0])
const HIGHEST_ID = 65_535
// Of one request. Each makes a packet of its own, and a filter that the prefix makes too long cannot be sent.
const MOST_REFUSED = 100
const LONGEST_REFUSED = 16_384

export interface OwnRequests {
  /** Whether a publish of the device that is in flight has this packet identifier. */
  usesId(id: number): boolean
  /** Keeps the broker's answer from the device. */
  expect(pending: Pending): void
}

const weightOf = (text: string, { atBroker, properties }: Shared): number =>
  ENTRY_BYTES + 2 * text.length + atBroker.length + properties.length

/**
 * Leaves a shared subscription at the broker when the rules take it away, and joins it again when they give it back.
 * Refusing its deliveries is not enough: the broker would go on giving it its share of the group's messages.
 */
export class SharedSubscriptions {
  readonly #up: Pipeline
  readonly #subscribed: SubscriptionTable
  readonly #environment: Pick<Environment, 'chain' | 'devices' | 'limits'>
  readonly #requests: OwnRequests
  readonly #table: SharedTable

  constructor(up: Pipeline, subscribed: SubscriptionTable, environment: Environment, requests: OwnRequests) {
    this.#up = up
    this.#subscribed = subscribed
    this.#environment = environment
    this.#requests = requests
    this.#table = environment.devices.shared.get(up.state.deviceKey) ?? { entries: new Map(), weight: ENTRY_BYTES }
  }

  /** The broker has granted it. `head` is its SUBSCRIBE's identifier and properties. */
  joined({ text, lead, asked, entry, options = 0, subscription }: Item, head: Buffer): void {
    if (!entry || this.#subscribed.get(text) !== entry) return
    const { entries } = this.#table
    // It lasts across connections, each of which may add as many again.
    if (entries.size >= 2 * this.#environment.limits.maxSubscriptions)
      this.forget(entries.keys().next().value as string)
    this.#set(text, {
      asked,
      share: subscription.share ?? '',
      askedQos: (options & 3) as QoS,
      atBroker: lead + this.#up.state.terms.prefix + entry.filter,
      options: (options & ~3) | entry.qos,
      properties: head.length > LONGEST_PROPERTIES ? NO_PROPERTIES : Buffer.from(head.subarray(2)),
      suspended: false,
    })
  }

  forget(text: string): void {
    this.#set(text, undefined)
  }

  /** The device has asked for these, and is told no. A resumed session may hold them from before mproxy started. */
  refused(items: Item[]): void {
    const { terms } = this.#up.state
    for (const { text, lead, asked, refused } of items.slice(0, MOST_REFUSED)) {
      const known = this.#table.entries.get(text)
      const atBroker = lead + terms.prefix + asked
      if (known?.suspended) this.forget(text)
      if (known || !terms.sessionPresent || this.#subscribed.get(text) || atBroker.length > LONGEST_REFUSED) continue
      if (refused?.by !== 'limits' && refused?.by !== 'broker') this.#send({ text: atBroker, options: undefined })
    }
  }

  /** Asks the rules about each again. It yields between them. */
  *review(): Generator<undefined> {
    const { chain } = this.#environment
    const { state } = this.#up
    for (const [text, shared] of this.#table.entries) {
      if (!state.open) return
      const subscription = new HookSubscription(shared.asked, shared.askedQos, shared.share)
      const asked = chain.decide(chain.rules('authSubscribe'), state.client, subscription, 'subscribe', shared.asked)
      if (asked instanceof Promise) void asked.then((decision) => this.#apply(text, shared, decision))
      else this.#apply(text, shared, asked)
      yield
    }
  }

  #apply(text: string, shared: Shared, decision: Decision): void {
    const { state, receiver, events } = this.#up
    const allowed = decision === undefined
    if (decision?.kind === 'not-now' || allowed !== shared.suspended) return
    if (!state.open || !receiver.outbox.writable || this.#table.entries.get(text) !== shared) return
    shared.suspended = !allowed
    const entry = this.#subscribed.get(text)
    if (entry) entry.granted = allowed
    if (decision) events.report(decision.denial, 'up')
    if (allowed) this.#send({ text: shared.atBroker, options: shared.options }, shared.properties)
    else this.#send({ text: shared.atBroker, options: undefined })
  }

  #set(text: string, shared: Shared | undefined): void {
    const table = this.#table
    const earlier = table.entries.get(text)
    table.weight += (shared ? weightOf(text, shared) : 0) - (earlier ? weightOf(text, earlier) : 0)
    if (shared) table.entries.set(text, shared)
    else table.entries.delete(text)
    const { shared: remembered } = this.#environment.devices
    const { deviceKey, client } = this.#up.state
    remembered.delete(deviceKey)
    const mayResume = client.version === 5 || !client.cleanStart
    if (mayResume && table.entries.size > 0) remembered.set(deviceKey, table, { size: table.weight })
  }

  #send(filter: RequestedFilter, properties?: Buffer): void {
    const up = this.#up
    // From the top, since clients count up from 1.
    let id = HIGHEST_ID
    while (id > 1 && this.#requests.usesId(id)) id--
    const head = Buffer.concat([uint(id, 2), properties ?? (up.state.version === 5 ? NO_PROPERTIES : EMPTY)])
    const subscribes = filter.options !== undefined
    const packet = rewriteFilterRequest({ first: ((subscribes ? SUBSCRIBE : UNSUBSCRIBE) << 4) | 2, head }, [filter])
    if (packet.length > up.receiver.packetMaximum) return
    this.#requests.expect({ type: subscribes ? SUBACK : UNSUBACK, id, items: undefined, head, size: packet.length })
    up.send(packet)
    up.receiver.outbox.flush()
  }
}
