import type { Decision } from '../chain/decision.ts'
import type { Denial } from '../chain/refusal.ts'
import type { Step } from '../chain/steps.ts'
import { splitShared, subscriptionProblem } from '../topics/shared.ts'
import { EMPTY, LONGEST_FIELD } from '../wire/encode.ts'
import { bytesOf, type Frame } from '../wire/framer.ts'
import { isFailure, malformed, protocolError, type QoS, quoted, SUBACK, SUBSCRIBE, UNSUBACK } from '../wire/protocol.ts'
import {
  encodeFilterAnswer,
  type FilterAnswer,
  type FilterRequest,
  type RequestedFilter,
  readFilterAnswer,
  rewriteFilterRequest,
  scanFilterRequest,
} from '../wire/subscribe.ts'
import { subscribeCode, unsubscribeCode } from './codes.ts'
import { overLimit, refusedByBroker, tooDeep, tooLargeToPass } from './denials.ts'
import type { Closer } from './ending.ts'
import type { Environment } from './environment.ts'
import { FilterRequests, type Item, type Pending } from './filter-requests.ts'
import { Hold, type Job } from './inbox.ts'
import type { Pipeline } from './pipeline.ts'
import { Retry } from './retry.ts'
import { SharedSubscriptions } from './shared-subscriptions.ts'
import { HookSubscription } from './subscription.ts'
import { type Subscribed, SubscriptionTable } from './subscription-table.ts'

type FilterAction = 'subscribe' | 'unsubscribe'

export interface SubscriptionsOwner extends Pick<Closer, 'expel' | 'leaveWithSender'> {
  /** Whether a publish of the device that is in flight has this packet identifier. */
  usesId(id: number): boolean
}

// Each filter gets a code of its own, even beyond maxSubscriptions, but not the millions that a packet could hold.
const MOST_FILTERS = 65_535
/** In bytes. A link escapes a packet's filters in one go, and more would keep other clients waiting. */
const LARGEST_ESCAPED = 2 * 2 ** 20

/** SUBSCRIBE and UNSUBSCRIBE: each filter is judged alone, and the device gets one answer with every code in its place. */
export class Subscriptions {
  readonly table = new SubscriptionTable()
  readonly #up: Pipeline
  readonly #down: Pipeline
  readonly #environment: Environment
  readonly #owner: SubscriptionsOwner
  #requests: FilterRequests | undefined
  #shared: SharedSubscriptions | undefined
  #retry: Retry | undefined

  constructor(up: Pipeline, down: Pipeline, environment: Environment, owner: SubscriptionsOwner) {
    this.#up = up
    this.#down = down
    this.#environment = environment
    this.#owner = owner
  }

  get idle(): boolean {
    return this.#requests === undefined
  }

  get hasShared(): boolean {
    return this.#shared !== undefined
  }

  cancel(): void {
    this.#retry?.cancel()
  }

  *request(frame: Frame): Job {
    const up = this.#up
    const most = Math.max(MOST_FILTERS, this.#environment.limits.maxSubscriptions)
    const request = scanFilterRequest(frame, up.state.version, most)
    const action = request.first >> 4 === SUBSCRIBE ? 'subscribe' : 'unsubscribe'
    const received = bytesOf(frame)
    const items: Item[] = []
    for (const filter of request.filters) {
      if (items.push(this.#itemOf(filter)) > 1) yield
    }
    up.received(frame)
    for (const item of items) {
      const decision = yield* this.#decide(action, item)
      // Before MQTT 5, an UNSUBACK cannot say that the subscription has stayed.
      if (decision?.kind === 'not-now' && action === 'unsubscribe' && up.state.version < 5) {
        for (const each of items) if (each.entry) this.#undo(action, each)
        up.events.report(decision.denial, 'up')
        up.trace(received, undefined)
        this.#owner.leaveWithSender('up', decision.denial)
        return
      }
      this.#conclude(action, item, decision)
      if (items.length > 1) yield
    }
    yield* this.#send(action, request, items, received)
  }

  #itemOf({ text, options }: RequestedFilter): Item {
    const problem = subscriptionProblem(text)
    if (problem) throw malformed(`the filter ${quoted(text)} ${problem}`)
    const { lead, share, filter: asked } = splitShared(text)
    const qos = options === undefined ? (this.table.get(text)?.qos ?? 0) : ((options & 3) as QoS)
    const subscription = new HookSubscription(asked, qos, share)
    return {
      text,
      lead,
      asked,
      options,
      subscription,
      refused: undefined,
      final: true,
      entry: undefined,
      earlier: undefined,
    }
  }

  *#decide(action: FilterAction, item: Item): Job<Decision> {
    const { chain, clock } = this.#environment
    const { state, events } = this.#up
    const phase = action === 'subscribe' ? 'authSubscribe' : 'authUnsubscribe'
    const { qos, share } = item.subscription
    this.#retry = undefined
    for (let steps = chain.steps[phase]; ; steps = chain.withoutLimits(phase)) {
      const asked = this.#judge(action, item, steps)
      const decision = asked instanceof Promise ? ((yield asked) as Decision) : asked
      if (decision?.kind !== 'not-now' || action === 'subscribe' || state.version === 5) return decision
      this.#retry ??= new Retry(clock)
      const pause = this.#retry.pause()
      if (!pause) return decision
      events.retrying(decision.denial)
      yield pause
      item.subscription = new HookSubscription(item.asked, qos, share)
    }
  }

  #judge(action: FilterAction, { text, asked, subscription }: Item, steps: Step[]): Decision | Promise<Decision> {
    const { chain, limits } = this.#environment
    if (action === 'subscribe' && !this.table.hasRoomFor(text, limits.maxSubscriptions)) {
      return overLimit(action, asked, 'maxSubscriptions', 'too many subscriptions')
    }
    return tooDeep(action, asked, limits) ?? chain.decide(steps, this.#up.state.client, subscription, action, asked)
  }

  #conclude(action: FilterAction, item: Item, decision: Decision): void {
    const { text, subscription } = item
    const known = this.table.get(text)
    if (!decision && action === 'unsubscribe' && known) subscription.filter = known.filter
    const entry = { filter: subscription.filter, qos: subscription.qos, granted: false }
    const fits = Buffer.byteLength(this.#atBroker(item, entry)) <= LONGEST_FIELD
    item.refused = (decision ?? (fits ? undefined : tooLargeToPass(action, item.asked)))?.denial
    item.final = decision?.kind !== 'not-now'
    if (item.refused) return
    item.entry = entry
    item.earlier = known
    // Changed at once, not at the broker's answer, since the device need not wait for that before its next request.
    if (action === 'subscribe') this.table.set(text, entry)
    else {
      this.table.delete(text)
      if (item.lead) this.#shared?.forget(text)
    }
  }

  #atBroker({ lead }: Item, { filter }: Subscribed): string {
    return lead + this.#up.state.terms.prefix + filter
  }

  /** Takes back what a filter that was refused after all has done to the table. */
  #undo(action: FilterAction, { text, entry, earlier }: Item): void {
    if (this.table.get(text) !== (action === 'subscribe' ? entry : undefined)) return
    if (earlier?.granted) this.table.set(text, earlier)
    else this.table.delete(text)
  }

  *#encode(request: FilterRequest<unknown>, items: Item[], received: Buffer): Job<Buffer | undefined> {
    const filters: RequestedFilter[] = []
    let same = true
    for (const item of items) {
      const { entry, options } = item
      const filter = entry && {
        text: this.#atBroker(item, entry),
        options: options === undefined ? undefined : (options & ~3) | entry.qos,
      }
      same &&= filter?.text === item.text && filter.options === options
      if (filter && filters.push(filter) > 1) yield
    }
    if (filters.length === 0) return undefined
    return same ? received : rewriteFilterRequest(request, filters)
  }

  /** The most that escaping adds to the packet, whose length may take a byte more too. */
  *#growthOf(items: Item[], growthOf: (filter: string) => number): Job<number> {
    let growth = 0
    for (const item of items) {
      if (item.entry) growth += growthOf(this.#atBroker(item, item.entry))
      if (items.length > 1) yield
    }
    return growth && growth + 1
  }

  *#send(action: FilterAction, request: FilterRequest<unknown>, items: Item[], received: Buffer): Job {
    const up = this.#up
    const encoded = yield* this.#encode(request, items, received)
    const growth = up.receiver.growth ? yield* this.#growthOf(items, up.receiver.growth) : 0
    const size = (encoded?.length ?? 0) + growth
    const brokerTakes = (encoded === received && growth === 0) || size <= up.receiver.packetMaximum
    const fits = brokerTakes && (!up.receiver.growth || size <= LARGEST_ESCAPED)
    const sent = fits ? encoded : undefined
    const refusedGroups: Item[] = []
    let fatal: Denial | undefined
    for (const item of items) {
      if (!fits && !item.refused) {
        item.refused = tooLargeToPass(action, item.asked).denial
        this.#undo(action, item)
      }
      if (!item.refused) continue
      up.events.report(item.refused, 'up')
      if (item.final && action === 'subscribe') {
        if (item.lead) refusedGroups.push(item)
        if (this.#environment.denyAction === 'disconnect') fatal ??= item.refused
      }
      yield
    }
    const { id, head } = request
    const type = action === 'subscribe' ? SUBACK : UNSUBACK
    if (fatal || !sent) up.trace(received, undefined)
    else {
      this.#expect({ type, id, items, head, size: received.length })
      up.passAs(received, sent)
    }
    if (refusedGroups.length > 0) this.#groups.refused(refusedGroups)
    if (fatal) this.#owner.expel(fatal)
    else if (!sent) this.#down.send(this.#merge({ type, id, properties: EMPTY, codes: EMPTY }, items))
  }

  #expect(pending: Pending): void {
    this.#requests ??= new FilterRequests()
    this.#requests.add(pending)
    if (this.#requests.load >= 1) this.#up.sender.inbox.hold(Hold.unanswered)
  }

  /** The broker's answer, with a code of ours in the place of each filter that it never saw. */
  #merge(answer: FilterAnswer, items: Item[]): Buffer {
    const down = this.#down
    const { version } = down.state
    const codeFor = answer.type === SUBACK ? subscribeCode : unsubscribeCode
    const codes = new Uint8Array(items.length)
    let next = 0
    let reason: string | undefined
    for (let index = 0; index < items.length; index++) {
      const { refused } = items[index] as Item
      codes[index] = refused ? codeFor(refused.code, version) : (answer.codes[next++] ?? 0)
      reason ??= refused?.reason
    }
    const properties = answer.properties.length > 0 ? answer.properties : down.problem(reason ?? '', codes.length)
    const merged = encodeFilterAnswer({ ...answer, properties, codes }, version)
    return merged.length <= down.receiver.packetMaximum
      ? merged
      : encodeFilterAnswer({ ...answer, properties: EMPTY, codes }, version)
  }

  *answer(frame: Frame): Job {
    const down = this.#down
    const answer = readFilterAnswer(frame, down.state.version)
    const pending = this.#requests?.take(answer)
    if (this.#requests?.empty) this.#requests = undefined
    const items = pending?.items ?? []
    const passed = items.filter(({ refused }) => !refused)
    const action = answer.type === SUBACK ? 'subscribe' : 'unsubscribe'
    if (passed.length > 0 && answer.codes.length > 0 && answer.codes.length !== passed.length) {
      throw protocolError(`${answer.codes.length} return codes answer ${passed.length} filters`)
    }
    down.received(frame)
    const granted: Item[] = []
    for (const [index, item] of passed.entries()) {
      const code = answer.codes[index] ?? 0
      if (isFailure(code)) {
        this.#undo(action, item)
        down.events.report(refusedByBroker(action, item.asked, code), 'down')
        yield
      } else granted.push(item)
    }
    const tooLarge = down.widened && frame.end - frame.start > down.receiver.packetMaximum
    if (pending && !pending.items) down.drop(frame)
    else if (passed.length === items.length && !tooLarge) down.pass(frame)
    else down.passAs(bytesOf(frame), this.#merge(answer, items))
    for (const item of granted) {
      if (item.entry) item.entry.granted = true
      if (item.lead && pending && action === 'subscribe') this.#groups.joined(item, pending.head)
      down.events.notify(action === 'subscribe' ? 'onSubscribe' : 'onUnsubscribe', item.subscription)
      if (granted.length > 1) yield
    }
    // Not at the first free place, which would make one write of each request.
    if ((this.#requests?.load ?? 0) <= 0.5) this.#up.sender.inbox.free(Hold.unanswered)
  }

  /** Takes over the shared subscriptions that earlier connections left in the session. Returns whether there are any. */
  resume(): boolean {
    const { terms, deviceKey } = this.#up.state
    const { shared } = this.#environment.devices
    if (shared.size > 0 && !terms.sessionPresent) shared.delete(deviceKey)
    if (shared.size > 0 && shared.has(deviceKey)) this.#shared = this.#groups
    return this.#shared !== undefined
  }

  /** Holds the shared subscriptions to the rules in force. It yields between them. */
  *review(): Generator<undefined> {
    if (this.#shared) yield* this.#shared.review()
  }

  get #groups(): SharedSubscriptions {
    this.#shared ??= new SharedSubscriptions(this.#up, this.table, this.#environment, {
      usesId: (id) => this.#owner.usesId(id),
      expect: (pending) => this.#expect(pending),
    })
    return this.#shared
  }
}
