import type { Denial } from '../chain/refusal.ts'
import type { FilterAnswer } from '../wire/subscribe.ts'
import type { HookSubscription } from './subscription.ts'
import type { Subscribed } from './subscription-table.ts'

/** One filter of a request, from the device's packet to the broker's answer. */
export interface Item {
  /** As the device sent it. */
  readonly text: string
  readonly lead: string
  /** The filter inside `text`. */
  readonly asked: string
  readonly options: number | undefined
  subscription: HookSubscription
  refused: Denial | undefined
  /** The refusal is a "no", and not a "not now". */
  final: boolean
  /** Its entry in the table, from the moment that it passed. */
  entry: Subscribed | undefined
  /** What that entry replaced. */
  earlier: Subscribed | undefined
}

export interface Pending {
  /** Of its answer. */
  readonly type: number
  readonly id: number
  /** Undefined for a request of mproxy's own. */
  readonly items: Item[] | undefined
  /** Its packet identifier and properties. */
  readonly head: Buffer
  readonly size: number
}

const MOST_PENDING = 1024
const MOST_WEIGHT = 4 * 2 ** 20
const ITEM_WEIGHT = 256

const weightOf = ({ size, items }: Pending): number => size + (items?.length ?? 0) * ITEM_WEIGHT

/** The SUBSCRIBE and UNSUBSCRIBE packets that await the broker's answer. */
export class FilterRequests {
  readonly #pending: Pending[] = []
  #weight = 0

  get empty(): boolean {
    return this.#pending.length === 0
  }

  /** 1 is at the bound. */
  get load(): number {
    return Math.max(this.#pending.length / MOST_PENDING, this.#weight / MOST_WEIGHT)
  }

  add(pending: Pending): void {
    this.#pending.push(pending)
    this.#weight += weightOf(pending)
  }

  /** The oldest request that this answers. */
  take({ type, id }: FilterAnswer): Pending | undefined {
    const index = this.#pending.findIndex((pending) => pending.type === type && pending.id === id)
    const pending = index === -1 ? undefined : this.#pending.splice(index, 1)[0]
    if (pending) this.#weight -= weightOf(pending)
    return pending
  }
}
