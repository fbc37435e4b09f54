import type { Decision } from '../chain/chain.ts'
import type { Denial } from '../chain/refusal.ts'
import { splitShared, subscriptionProblem } from '../topics/shared.ts'
import { EMPTY, LONGEST_FIELD } from '../wire/encode.ts'
import { bytesOf, type Frame } from '../wire/framer.ts'
import { isFailure, malformed, protocolError, type QoS, quoted, SUBACK, SUBSCRIBE, UNSUBACK } from '../wire/protocol.ts'
import {
  encodeFilterAnswer,
  type FilterAnswer,
  type FilterRequest,
  readFilterAnswer,
  readFilterRequest,
  rewriteFilterRequest,
} from '../wire/subscribe.ts'
import { subscribeCode, unsubscribeCode } from './codes.ts'
import { overLimit, refusedByBroker, tooDeep, tooLargeToPass } from './denials.ts'
import type { Session } from './session.ts'
import { Hold } from './side.ts'
import { HookSubscription } from './subscription.ts'
import { type Subscribed, SubscriptionTable } from './subscription-table.ts'

type FilterAction = 'subscribe' | 'unsubscribe'

/** One filter of a request, from the device's packet to the broker's answer. */
interface Item {
  /** As the device sent it. */
  readonly text: string
  readonly lead: string
  /** The filter inside `text`. */
  readonly asked: string
  readonly options: number | undefined
  readonly subscription: HookSubscription
  refused?: Denial | undefined
  /** Its entry in the table, from the moment that it passed. */
  entry?: Subscribed | undefined
  /** What that entry replaced. */
  earlier?: Subscribed | undefined
}

interface Pending {
  readonly type: number
  readonly id: number
  readonly items: Item[]
  readonly weight: number
}

// Each filter gets a code of its own, even beyond maxSubscriptions, but not the millions that a packet could hold.
const MOST_FILTERS = 65_535
const MOST_PENDING = 1024
const MOST_PENDING_WEIGHT = 4 * 2 ** 20
const ITEM_WEIGHT = 256

/** SUBSCRIBE and UNSUBSCRIBE: each filter is judged alone, and the device gets one answer with every code in its place. */
export class Subscriptions {
  readonly table = new SubscriptionTable()
  readonly #session: Session
  #pending: Pending[] | undefined
  #pendingWeight = 0

  constructor(session: Session) {
    this.#session = session
  }

  get idle(): boolean {
    return this.#pending === undefined
  }

  request(frame: Frame): void {
    const { device, version, context } = this.#session
    const request = readFilterRequest(frame, version, Math.max(MOST_FILTERS, context.limits.maxSubscriptions))
    const action = request.first >> 4 === SUBSCRIBE ? 'subscribe' : 'unsubscribe'
    const items = request.filters.map(({ text, options }): Item => {
      const problem = subscriptionProblem(text)
      if (problem) throw malformed(`the filter ${quoted(text)} ${problem}`)
      const { lead, share, filter } = splitShared(text)
      const qos = options === undefined ? (this.table.get(text)?.qos ?? 0) : ((options & 3) as QoS)
      return { text, lead, asked: filter, options, subscription: new HookSubscription(filter, qos, share) }
    })
    const received = bytesOf(frame)
    device.received(frame)
    this.#judgeFrom(0, action, items, () => this.#send(action, request, items, received))
  }

  #judgeFrom(first: number, action: FilterAction, items: Item[], done: () => void): void {
    for (let index = first; index < items.length && !this.#session.closed; index++) {
      const item = items[index] as Item
      const decision = this.#judge(action, item)
      if (decision instanceof Promise) {
        this.#session.device.whenReady(decision, (refused) => {
          this.#conclude(action, item, refused)
          this.#judgeFrom(index + 1, action, items, done)
        })
        return
      }
      this.#conclude(action, item, decision)
    }
    if (!this.#session.closed) done()
  }

  #judge(action: FilterAction, { text, asked, subscription }: Item): Decision | Promise<Decision> {
    const { client, context } = this.#session
    const { chain, limits } = context
    if (action === 'subscribe' && !this.table.hasRoomFor(text, limits.maxSubscriptions)) {
      return overLimit(action, asked, 'maxSubscriptions', 'too many subscriptions')
    }
    const steps = action === 'subscribe' ? chain.steps.authSubscribe : chain.steps.authUnsubscribe
    return tooDeep(action, asked, limits) ?? chain.decide(steps, client, subscription, action, asked)
  }

  #conclude(action: FilterAction, item: Item, refused: Decision): void {
    const { text, subscription } = item
    const known = this.table.get(text)
    if (!refused && action === 'unsubscribe' && known) subscription.filter = known.filter
    const entry = { filter: subscription.filter, qos: subscription.qos, granted: false }
    const fits = Buffer.byteLength(this.#leaving(item, entry)) <= LONGEST_FIELD
    item.refused = refused ?? (fits ? undefined : tooLargeToPass(action, item.asked))
    if (item.refused) return
    item.entry = entry
    item.earlier = known
    // Changed at once, not at the broker's answer, since the device need not wait for that before its next request.
    if (action === 'subscribe') this.table.set(text, entry)
    else this.table.delete(text)
  }

  #leaving({ lead }: Item, { filter }: Subscribed): string {
    return lead + this.#session.terms.prefix + filter
  }

  /** Takes back what a filter that was refused after all has done to the table. */
  #undo(action: FilterAction, { text, entry, earlier }: Item): void {
    if (this.table.get(text) !== (action === 'subscribe' ? entry : undefined)) return
    if (earlier?.granted) this.table.set(text, earlier)
    else this.table.delete(text)
  }

  #encode(request: FilterRequest, items: Item[], received: Buffer): Buffer | undefined {
    const filters = items.flatMap((item) => {
      const { entry, options, refused } = item
      if (refused || !entry) return []
      return [
        { text: this.#leaving(item, entry), options: options === undefined ? undefined : (options & ~3) | entry.qos },
      ]
    })
    if (filters.length === 0) return undefined
    const same = items.every(
      ({ text, options }, index) => filters[index]?.text === text && filters[index].options === options,
    )
    return same ? received : rewriteFilterRequest(request, filters)
  }

  #send(action: FilterAction, request: FilterRequest, items: Item[], received: Buffer): void {
    const session = this.#session
    const { device, broker } = session
    let sent = this.#encode(request, items, received)
    if (sent && sent !== received && sent.length > broker.packetMaximum) {
      sent = undefined
      for (const item of items.filter(({ refused }) => !refused)) {
        item.refused = tooLargeToPass(action, item.asked)
        this.#undo(action, item)
      }
    }
    const refusals = items.flatMap(({ refused }) => refused ?? [])
    for (const refused of refusals) session.report(refused, device)
    const fatal = action === 'subscribe' && session.context.denyAction === 'disconnect' ? refusals[0] : undefined
    const type = action === 'subscribe' ? SUBACK : UNSUBACK
    if (fatal || !sent) {
      device.trace(received, undefined)
      if (fatal) session.expel(fatal)
      else device.reply(this.#merge({ type, id: request.id, properties: EMPTY, codes: EMPTY }, items))
      return
    }
    const weight = received.length + items.length * ITEM_WEIGHT
    this.#pending ??= []
    this.#pending.push({ type, id: request.id, items, weight })
    this.#pendingWeight += weight
    if (this.#load >= 1) device.hold(Hold.unanswered)
    device.passAs(received, sent)
  }

  /** 1 is at the bound. */
  get #load(): number {
    return Math.max((this.#pending?.length ?? 0) / MOST_PENDING, this.#pendingWeight / MOST_PENDING_WEIGHT)
  }

  /** The broker's answer, with a code of ours in the place of each filter that it never saw. */
  #merge(answer: FilterAnswer, items: Item[]): Buffer {
    const { device, version } = this.#session
    const codeFor = answer.type === SUBACK ? subscribeCode : unsubscribeCode
    let next = 0
    const codes = Uint8Array.from(items, ({ refused }) =>
      refused ? codeFor(refused.code, version) : (answer.codes[next++] ?? 0),
    )
    const reason = items.find(({ refused }) => refused)?.refused?.reason ?? ''
    const properties = answer.properties.length > 0 ? answer.properties : device.problem(reason, codes.length)
    const merged = encodeFilterAnswer({ ...answer, properties, codes }, version)
    return merged.length <= device.packetMaximum
      ? merged
      : encodeFilterAnswer({ ...answer, properties: EMPTY, codes }, version)
  }

  #takePending({ type, id }: FilterAnswer): Pending | undefined {
    const index = this.#pending?.findIndex((pending) => pending.type === type && pending.id === id) ?? -1
    const pending = index === -1 ? undefined : this.#pending?.splice(index, 1)[0]
    this.#pendingWeight -= pending?.weight ?? 0
    if (this.#pending?.length === 0) this.#pending = undefined
    return pending
  }

  answer(frame: Frame): void {
    const session = this.#session
    const { broker, device, version } = session
    const answer = readFilterAnswer(frame, version)
    const items = this.#takePending(answer)?.items ?? []
    const passed = items.filter(({ refused }) => !refused)
    const action = answer.type === SUBACK ? 'subscribe' : 'unsubscribe'
    if (passed.length > 0 && answer.codes.length > 0 && answer.codes.length !== passed.length) {
      throw protocolError(`${answer.codes.length} return codes answer ${passed.length} filters`)
    }
    broker.received(frame)
    const granted = passed.filter((item, index) => {
      const code = answer.codes[index] ?? 0
      if (!isFailure(code)) return true
      this.#undo(action, item)
      session.report(refusedByBroker(action, item.asked, code), broker)
      return false
    })
    if (passed.length === items.length) broker.pass(frame)
    else broker.passAs(bytesOf(frame), this.#merge(answer, items))
    for (const { entry, subscription } of granted) {
      if (entry) entry.granted = true
      session.notify(action === 'subscribe' ? 'onSubscribe' : 'onUnsubscribe', subscription)
    }
    // Not at the first free place, which would make one write of each request.
    if (this.#load <= 0.5) device.free(Hold.unanswered)
  }
}
