import { attempt, type Eventually } from '../../../runtime/eventually.ts'
import { describeKind } from '../kinds.ts'
import { FOREVER } from '../lease.ts'
import type { ServiceAnswer } from './answer.ts'
import type { ServiceQuestion, ServiceSubject } from './dialects.ts'
import { GrantedSubscriptions } from './granted.ts'
import type { AclService } from './service.ts'

export interface AskOptions {
  /** The group of a shared subscription. */
  share?: string | undefined
  /** No packet waits for the answer. */
  background?: boolean
}

/** What lasts as long as the connection, whatever a reload or a hook changes. */
export interface ServiceState {
  granted?: GrantedSubscriptions | undefined
}

/** Puts one client's requests to the service, for as long as the client stays who it is. */
export class ServiceClient {
  readonly #service: AclService
  readonly #state: ServiceState
  #key: string | undefined

  constructor(service: AclService, state: ServiceState) {
    this.#service = service
    this.#state = state
  }

  ask(client: ServiceSubject, kind: number, topic: string, options?: AskOptions): Eventually<ServiceAnswer> {
    const service = this.#service
    this.#key ??= service.keyFor(client)
    const { action, qos, retain } = describeKind(kind)
    const question = { client, action, topic, qos, retain, share: options?.share }
    if (!service.ignoresDeliveries || action === 'publish') return service.ask(this.#key, question, options?.background)
    return action === 'subscribe' ? this.#subscribe(this.#key, question) : this.#deliver(this.#key, question)
  }

  #subscribe(clientKey: string, question: ServiceQuestion): Eventually<ServiceAnswer> {
    const { topic: filter, qos } = question
    return attempt(
      () => this.#service.ask(clientKey, question),
      (answer) => {
        this.#state.granted ??= new GrantedSubscriptions()
        const { granted } = this.#state
        if (answer.decision.allowed) granted.add({ filter, qos, clientKey, answer: { ...answer, lease: FOREVER } })
        // A refusal at one QoS leaves the broker with the subscription at another.
        else if (!answer.outage) granted.remove(filter, qos)
        return answer
      },
    )
  }

  /**
   * A subscription that was granted before the answers were forgotten, or the client changed, is asked about again as it
   * stands: a service may grant `a/#` and yet refuse a subscription to `a/b`.
   */
  #deliver(clientKey: string, question: ServiceQuestion): Eventually<ServiceAnswer> {
    const fitting = this.#state.granted?.matching(question.topic) ?? []
    const current = fitting.find((each) => each.clientKey === clientKey)
    if (current) return current.answer
    const asSubscription = { ...question, action: 'subscribe', retain: false } as const
    const [earlier] = fitting
    if (!earlier) return this.#service.ask(clientKey, asSubscription)
    return attempt(
      () => this.#subscribe(clientKey, { ...asSubscription, topic: earlier.filter, qos: earlier.qos }),
      (answer) => (answer.outage || answer.decision.allowed ? answer : this.#deliver(clientKey, question)),
    )
  }
}
