import { FilterIndex } from '../../topics/filter-index.ts'
import { matches } from '../../topics/match.ts'
import { splitShared } from '../../topics/shared.ts'
import type { ClientEvent, EventClient, GapEvent, PublishEvent } from '../events/types.ts'
import type { Connection, Detector } from './connections.ts'
import { AGES_OUT_MS, type Description, type Named, type Report } from './report.ts'
import { Streak } from './streak.ts'
import { brief, isBrief, keyOf, quoted, type Tables } from './table.ts'

const MOST_FILTERS = 32
const MOST_QUIET_FILTERS = 20_000

interface Subscription {
  subscribedAt: number
  active: boolean
  delivered: boolean
}

interface Subscriber {
  device: string
  client: Named
  filters: Map<string, Subscription>
  /** Its latest connection, and how many deliveries on that were seen. */
  connection: string
  deliveries: number
  closedAt: number | undefined
  /** Some of its events are missing, and may have been deliveries. */
  hasGap: boolean
  /** The gaps of nobody in particular that came before its first subscription. */
  gapsBefore: number
}

interface Published {
  tenant: string | undefined
  topic: string
  streak: Streak
  /** Undefined where it was only seen on its way to a subscriber. */
  publisher: string | undefined
}

/** What is known, besides the gaps, of deliveries that the events may lack. */
export interface Deliveries {
  /** A filter chose among the packets. */
  isPartial?: boolean | undefined
  /** How many an open connection has really had. */
  deliveriesOn?: ((connection: string) => number | undefined) | undefined
}

/** A filter that has had nothing, with all of a tenant's devices that have it. */
interface Quiet {
  filter: string
  subscribers: Subscriber[]
  served: boolean
  near: Published | undefined
}

const withoutEndSlashes = (topic: string): string => topic.replace(/^\//, '').replace(/\/$/, '')
const normalized = (topic: string): string => withoutEndSlashes(topic).toLowerCase()

function describe(filter: string, { topic, streak, publisher }: Published): Description {
  const byCase = matches(filter.toLowerCase(), topic.toLowerCase())
  const bySlash = matches(withoutEndSlashes(filter), withoutEndSlashes(topic))
  const difference = byCase ? 'case' : bySlash ? 'a / at an end' : 'case and a / at an end'
  return {
    summary: `The subscription to ${quoted(filter)} gets nothing, while ${quoted(topic)} is published`,
    evidence: [
      `the two differ only by ${difference}`,
      publisher === undefined
        ? `${quoted(topic)} was delivered to other clients`
        : `${quoted(topic)} was published by ${quoted(publisher)}`,
      `${streak.describe('message')} seen there, and none on a topic that the filter matches`,
    ],
    advice:
      'Use the same spelling in the subscriber and the publisher. In MQTT, case counts, and so does a / at either end.',
  }
}

export class TopicTypo implements Detector {
  readonly #report: Report
  readonly #deliveries: Deliveries
  readonly #subscribers
  readonly #published
  #gaps = 0

  constructor(report: Report, tables: Tables, deliveries: Deliveries) {
    this.#report = report
    this.#deliveries = deliveries
    this.#subscribers = tables.create<Subscriber>()
    this.#published = tables.create<Published>()
  }

  event(event: ClientEvent, connection: Connection): void {
    const subscriber = this.#subscribers.get(connection.device)
    const stop = (filter: string): void => {
      const subscription = subscriber?.filters.get(filter)
      if (subscription) subscription.active = false
    }
    switch (event.type) {
      case 'publish':
        this.#message(event, subscriber)
        break
      case 'present':
        this.#subscribe(event.client, connection, event.subscriptions, event.time)
        break
      case 'subscribe': {
        const refused = new Set(event.denials?.map(({ topic, shadow }) => (shadow ? undefined : topic)))
        const allowed = event.filters.filter(({ filter }) => !refused.has(splitShared(filter).filter))
        this.#subscribe(event.client, connection, allowed, event.time)
        break
      }
      case 'suback':
        for (const { topic = '', shadow } of event.denials ?? []) if (!shadow) stop(topic)
        break
      case 'unsubscribe':
        for (const { filter } of event.filters) stop(splitShared(filter).filter)
        break
      case 'connack':
        if (!subscriber || event.code !== 0) break
        Object.assign(subscriber, { connection: connection.name, deliveries: 0, closedAt: undefined })
        if (!event.sessionPresent) for (const filter of subscriber.filters.keys()) stop(filter)
        break
      case 'closed':
        if (subscriber?.connection === connection.name) subscriber.closedAt = event.time
    }
  }

  gap({ cause, clientId, tenant }: GapEvent): void {
    const subscriber = clientId === undefined ? undefined : this.#subscribers.get(keyOf(tenant, clientId))
    if (subscriber) subscriber.hasGap = true
    // Without a client id, `evicted` is of devices that history has forgotten altogether.
    else if (!clientId && cause !== 'evicted') this.#gaps++
  }

  #sawAllDeliveries({ connection, deliveries, hasGap, gapsBefore }: Subscriber): boolean {
    const { isPartial, deliveriesOn } = this.#deliveries
    const real = deliveriesOn?.(connection)
    if (real === deliveries) return true
    return !isPartial && !hasGap && gapsBefore === this.#gaps
  }

  #subscribe(client: EventClient, { device, name }: Connection, given: { filter: string }[], time: number): void {
    if (given.length === 0) return
    const named = { id: brief(client.id), tenant: client.tenant && brief(client.tenant) }
    const subscriber: Subscriber = this.#subscribers.get(device) ?? {
      device,
      client: named,
      filters: new Map(),
      connection: name,
      deliveries: 0,
      closedAt: undefined,
      hasGap: false,
      gapsBefore: this.#gaps,
    }
    this.#subscribers.set(device, subscriber)
    const { filters } = subscriber
    for (const each of given.slice(0, MOST_FILTERS)) {
      const { filter } = splitShared(each.filter)
      const known = filters.get(filter)
      if (known) known.active = true
      else if (filters.size < MOST_FILTERS && isBrief(filter)) {
        filters.set(filter, { subscribedAt: time, active: true, delivered: false })
      }
    }
  }

  #message({ client, direction, outcome, topic, time }: PublishEvent, subscriber: Subscriber | undefined): void {
    if (direction === 'down' && subscriber) {
      if (subscriber.connection === client.connection) subscriber.deliveries++
      for (const [filter, subscription] of subscriber.filters) subscription.delivered ||= matches(filter, topic)
    }
    if (outcome === 'dropped' || !isBrief(topic)) return
    const tenant = client.tenant && brief(client.tenant)
    const key = keyOf(tenant, topic)
    let published = this.#published.get(key)
    if (!published) {
      published = { tenant, topic, streak: new Streak(), publisher: undefined }
      this.#published.set(key, published)
    }
    // A message is not counted again for each of its deliveries.
    if (direction === 'up') published.publisher = brief(client.id)
    if (direction === 'up' || published.publisher === undefined) published.streak.add(time)
  }

  *finish(): Iterable<void> {
    const quiet = new Map<string, Quiet>()
    const indexes = new Map<string | undefined, { exact: FilterIndex<Quiet>; loose: FilterIndex<Quiet> }>()
    for (const subscriber of this.#subscribers.values()) {
      yield
      const { tenant } = subscriber.client
      for (const [filter, { active, delivered }] of subscriber.filters) {
        if (!active || delivered) continue
        const key = keyOf(tenant, filter)
        let entry = quiet.get(key)
        if (!entry) {
          if (quiet.size === MOST_QUIET_FILTERS) continue
          entry = { filter, subscribers: [], served: false, near: undefined }
          quiet.set(key, entry)
          const index = indexes.get(tenant) ?? { exact: new FilterIndex(), loose: new FilterIndex() }
          indexes.set(tenant, index)
          index.exact.add(filter, entry)
          index.loose.add(normalized(filter), entry)
        }
        entry.subscribers.push(subscriber)
      }
    }
    for (const published of this.#published.values()) {
      yield
      const index = indexes.get(published.tenant)
      for (const entry of index?.exact.match(published.topic) ?? []) entry.served = true
      for (const entry of index?.loose.match(normalized(published.topic)) ?? []) entry.near ??= published
    }
    for (const { filter, subscribers, served, near } of quiet.values()) {
      if (served || !near) continue
      for (const subscriber of subscribers) {
        this.#judge(subscriber, filter, near)
        yield
      }
    }
  }

  #judge(subscriber: Subscriber, filter: string, near: Published): void {
    const { device, client, filters, closedAt } = subscriber
    const { subscribedAt } = filters.get(filter) as Subscription
    const { streak, topic } = near
    if (streak.last < subscribedAt - AGES_OUT_MS || (closedAt !== undefined && closedAt < streak.first)) return
    // It listens to both spellings.
    for (const [other, { active }] of filters) if (active && matches(other, topic)) return
    if (!this.#sawAllDeliveries(subscriber)) return
    const seen = new Streak()
    seen.add(Math.max(streak.first, subscribedAt))
    seen.last = Math.max(seen.first, Math.min(streak.last, closedAt ?? streak.last))
    this.#report.raise('topic-typo', device + keyOf(filter), client, seen, () => describe(filter, near))
  }
}
