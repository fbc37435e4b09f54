import { withAnswerCount } from '../../chain/answer-count.ts'
import { deny, type Refusal } from '../../chain/refusal.ts'
import { attempt, type Eventually } from '../../runtime/eventually.ts'
import { ASK_SERVICE, type Decision } from './decision.ts'
import { type Grants, prepareGrants } from './grants.ts'
import { EVERY_KIND, PUBLISH, RECEIVE, SUBSCRIBE } from './kinds.ts'
import { FOREVER, type Lease } from './lease.ts'
import type { Policy } from './policy.ts'
import type { ServiceAnswer } from './service/answer.ts'
import type { AskOptions, ServiceClient, ServiceState } from './service/client.ts'
import type { ServiceSubject } from './service/dialects.ts'
import { AttributesCopy, areSameGrants, copyOf, copyOfGrant, type GrantCopy, isSame } from './snapshots.ts'

type Subject = ServiceSubject & { readonly state: ServiceState }

/** A promise only while the service is being asked. */
export type AclVerdict = Eventually<Refusal | undefined>

interface CachedDecision {
  readonly topic: string
  readonly kind: number
  refusal: Refusal | undefined
  lease: Lease
  /** The same topic, with another kind. */
  readonly next: CachedDecision | undefined
}

const MAX_ENTRIES = 64
const MAX_CHARACTERS = 4096
/** A full cache takes nothing in, which is cheap when every topic is new, and starts afresh after this many misses. */
const MISSES_WHEN_FULL = 2048

const reasonFor = (kind: number): string =>
  kind & PUBLISH
    ? 'not authorized to publish'
    : kind & RECEIVE
      ? 'not authorized to receive'
      : 'not authorized to subscribe'

const refusalOf = ({ allowed, rule, detail, shadow }: Decision, kind: number): Refusal | undefined =>
  allowed ? undefined : deny(reasonFor(kind), { rule, detail, shadow })

/** One connection's recent decisions, with a copy of all that they rest on: hooks may edit a client at any time. */
export class DecisionCache {
  readonly #policy: Policy
  readonly #id: string
  readonly #username: string | undefined
  readonly #tenant: string | undefined
  readonly #attributes: readonly unknown[] | undefined
  readonly #grantCopies: readonly GrantCopy[] | undefined
  readonly #grants: Grants | undefined
  readonly #service: ServiceClient | undefined
  readonly #serviceEpoch: number | undefined
  readonly #allAttributes: AttributesCopy | undefined
  // Most devices use one topic, and never need the map.
  #latest: CachedDecision | undefined
  #byTopic: Map<string, CachedDecision> | undefined
  #entries = 0
  #characters = 0
  #misses = 0

  constructor(policy: Policy, client: Subject) {
    const { attributes, service } = policy
    this.#policy = policy
    this.#id = client.id
    this.#username = client.username
    this.#tenant = client.tenant
    this.#attributes = attributes.length > 0 ? attributes.map(({ read }) => copyOf(read(client))) : undefined
    this.#grants = client.grants === undefined ? undefined : prepareGrants(client.grants, client)
    this.#grantCopies = Array.isArray(this.#grants) ? client.grants?.map(copyOfGrant) : undefined
    this.#service = policy.serviceClient?.(client.state)
    this.#serviceEpoch = service?.epoch
    this.#allAttributes = service?.dialect.attributes === 'all' ? new AttributesCopy(client.attributes) : undefined
  }

  /** Never true of malformed grants, so that mending them takes effect. */
  isCurrent(policy: Policy, client: Subject): boolean {
    if (policy !== this.#policy || client.id !== this.#id) return false
    if (client.username !== this.#username || client.tenant !== this.#tenant) return false
    if (policy.service?.epoch !== this.#serviceEpoch || this.#allAttributes?.equals(client.attributes) === false)
      return false
    const copies = this.#attributes
    for (let index = 0; copies && index < copies.length; index++) {
      if (!isSame(policy.attributes[index]?.read(client), copies[index])) return false
    }
    if (this.#grantCopies) return areSameGrants(client.grants, this.#grantCopies)
    return client.grants === undefined && this.#grants === undefined
  }

  /** For publishes and deliveries, which repeat. */
  cached(client: Subject, kind: number, topic: string): AclVerdict {
    let entry = this.#latest
    if (entry?.kind !== kind || entry.topic !== topic) {
      entry = this.#byTopic?.get(topic)
      while (entry && entry.kind !== kind) entry = entry.next
      if (entry) this.#latest = entry
    }
    return entry?.lease.valid ? entry.refusal : this.#decide(client, kind, topic, entry)
  }

  judge(client: Subject, kind: number, topic: string, options?: AskOptions): AclVerdict {
    const decision = this.#policy.list.judge(client, this.#grants, kind, topic)
    if (decision !== ASK_SERVICE || !this.#service) return refusalOf(decision, kind)
    return attempt(
      () => (this.#service as ServiceClient).ask(client, kind, topic, options),
      (answer) => {
        // For EMQX, what a subscription was answered changes which deliveries pass.
        if (kind & SUBSCRIBE && this.#policy.service?.ignoresDeliveries) this.#clear()
        return this.#refusalOf(answer, client, kind)
      },
    )
  }

  /** An answer that has to be awaited is not kept here. The next packet finds it in the service's own cache. */
  #decide(client: Subject, kind: number, topic: string, expired: CachedDecision | undefined): AclVerdict {
    const decision = this.#policy.list.judge(client, this.#grants, kind & EVERY_KIND, topic)
    if (decision !== ASK_SERVICE || !this.#service)
      return this.#keep(topic, kind, refusalOf(decision, kind), FOREVER, expired)
    const answer = this.#service.ask(client, kind, topic)
    if (answer instanceof Promise) return answer.then((given) => this.#refusalOf(given, client, kind))
    return this.#keep(topic, kind, this.#refusalOf(answer, client, kind), answer.lease, expired)
  }

  #refusalOf({ decision, reason, outage }: ServiceAnswer, client: Subject, kind: number): Refusal | undefined {
    if (decision.allowed) return undefined
    const options = { rule: decision.rule, detail: decision.detail, shadow: this.#policy.list.shadowsService(client) }
    if (!outage) return deny(reason ?? reasonFor(kind), options)
    return withAnswerCount(deny('authorization is unavailable', { ...options, code: 'unavailable' }), outage.answers)
  }

  #keep(topic: string, kind: number, refusal: Refusal | undefined, lease: Lease, expired: CachedDecision | undefined) {
    if (expired) {
      expired.refusal = refusal
      expired.lease = lease
    } else if (this.#entries < MAX_ENTRIES && this.#characters + topic.length <= MAX_CHARACTERS) {
      this.#remember(topic, kind, refusal, lease)
    } else if (++this.#misses === MISSES_WHEN_FULL) this.#clear()
    return refusal
  }

  #clear(): void {
    this.#latest = this.#byTopic = undefined
    this.#entries = this.#characters = this.#misses = 0
  }

  #remember(topic: string, kind: number, refusal: Refusal | undefined, lease: Lease): void {
    if (this.#latest) this.#byTopic ??= new Map([[this.#latest.topic, this.#latest]])
    this.#latest = { topic, kind, refusal, lease, next: this.#byTopic?.get(topic) }
    this.#byTopic?.set(topic, this.#latest)
    this.#entries++
    this.#characters += topic.length
  }
}
