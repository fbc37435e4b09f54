import type { ClientRecord } from '../chain/client-record.ts'
import { PUBLISH, Reason } from '../wire/protocol.ts'
import type { Contender } from './connection-order.ts'
import type { Closer } from './ending.ts'
import type { Environment } from './environment.ts'
import type { Handlers } from './handlers.ts'
import { Handover, type HandoverOwner } from './handover.ts'
import type { Pipeline } from './pipeline.ts'

const MOST_LOOKED_AT = 100

export interface TakeoverOwner extends Pick<Closer, 'close'> {
  readonly deviceHasGone: boolean
  skipRest(): void
}

/** What a session does when its device connects again. */
export class Takeover implements Contender, HandoverOwner {
  readonly #up: Pipeline
  readonly #handlers: Handlers
  readonly #environment: Pick<Environment, 'chain' | 'clock'>
  readonly #owner: TakeoverOwner
  #handover: Handover | undefined

  constructor(up: Pipeline, handlers: Handlers, environment: Environment, owner: TakeoverOwner) {
    this.#up = up
    this.#handlers = handlers
    this.#environment = environment
    this.#owner = owner
  }

  get client(): ClientRecord {
    return this.#up.state.client
  }

  holdsPublish(): boolean {
    let looked = 0
    for (const first of this.#up.sender.inbox.framer.upcoming()) {
      if (first >> 4 === PUBLISH || ++looked === MOST_LOOKED_AT) return true
    }
    return false
  }

  followedBy(next: ClientRecord): void {
    this.#up.state.followed = true
    if (!this.#up.state.closed) this.#environment.chain.takeover(this.client, next)
  }

  handOver(done: () => void): boolean {
    if (!this.#handover) {
      let starting = true
      this.#handover = new Handover(this.#up, this.#environment.clock, this, () => starting || done())
      this.#handover.check()
      starting = false
    }
    return this.#handover?.done ?? false
  }

  /** The session has moved. */
  check(): void {
    this.#handover?.check()
  }

  endHandover(overdue: boolean): void {
    const unfinished = overdue && !this.#handover?.done
    this.#handover?.cancel()
    this.#handover = undefined
    this.#up.state.followed = false
    if (!unfinished) return
    if (this.#owner.deviceHasGone) this.#owner.skipRest()
    if (this.willIsRevoked()) this.discardWill()
  }

  supersede(): void {
    const reason = 'a newer connection with the same client id has taken its place'
    this.#owner.close({ cause: 'superseded', reason, code: Reason.unavailable })
  }

  ping(answered: () => void): void {
    this.#handlers.keepAlive.ping(answered)
  }

  stopDelivering(): void {
    const { deliveries } = this.#handlers
    deliveries.withholds = 'all'
    deliveries.cancel()
    this.#up.receiver.inbox.stopWaiting()
  }

  willIsRevoked(): boolean {
    return this.#handlers.willIsRevoked()
  }

  discardWill(): void {
    const reason = 'another connection has taken the session over'
    this.#owner.close({ cause: 'superseded', reason, code: Reason.takenOver, discardWill: true })
  }
}
