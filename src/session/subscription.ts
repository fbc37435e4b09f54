import { inspect } from 'node:util'
import { refuseForeignFields } from '../chain/foreign-fields.ts'
import type { Subscription } from '../chain/hook.ts'
import { filterProblem } from '../topics/validity.ts'
import type { QoS } from '../wire/protocol.ts'

/** The subscription that hooks get. It refuses a value that could not be sent. */
export class HookSubscription implements Subscription {
  #filter: string
  #qos: QoS
  readonly #share: string | undefined

  constructor(filter: string, qos: QoS, share: string | undefined) {
    this.#filter = filter
    this.#qos = qos
    this.#share = share
  }

  get filter(): string {
    return this.#filter
  }

  set filter(value: string) {
    const problem = typeof value === 'string' ? filterProblem(value) : 'is not a string'
    if (problem) throw new TypeError(`subscription.filter ${problem}`)
    this.#filter = value
  }

  get qos(): QoS {
    return this.#qos
  }

  set qos(value: QoS) {
    if (value !== 0 && value !== 1 && value !== 2) throw new TypeError('subscription.qos is not 0, 1 or 2')
    this.#qos = value
  }

  get share(): string | undefined {
    return this.#share
  }

  toJSON(): Subscription {
    return { filter: this.filter, qos: this.qos, share: this.share }
  }

  [inspect.custom](): Subscription {
    return this.toJSON()
  }
}

refuseForeignFields(HookSubscription.prototype, 'subscription', { topic: 'filter' })
