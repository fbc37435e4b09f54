import type { Grant } from '../../chain/client.ts'
import { deny, type Refusal } from '../../chain/refusal.ts'
import type { Variable } from '../template.ts'
import type { AccessList, Subject } from './access-list.ts'
import { type Grants, prepareGrants } from './grants.ts'
import { PUBLISH, RECEIVE } from './kinds.ts'

interface CachedDecision {
  readonly topic: string
  readonly kind: number
  readonly refusal: Refusal | undefined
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
    : kind === RECEIVE
      ? 'not authorized to receive'
      : 'not authorized to subscribe'

const copyOf = <T>(value: T): T => (Array.isArray(value) ? ([...value] as T) : value)

function isSame(now: unknown, copy: unknown): boolean {
  if (Object.is(now, copy)) return true
  if (!Array.isArray(now) || !Array.isArray(copy) || now.length !== copy.length) return false
  for (let index = 0; index < now.length; index++) if (!Object.is(now[index], copy[index])) return false
  return true
}

const copyOfGrant = ({ permission, action, topics, qos, retain }: Grant) => {
  return { permission, action, topics: copyOf(topics), qos: copyOf(qos), retain }
}

type GrantCopy = ReturnType<typeof copyOfGrant>

function areSameGrants(now: readonly Grant[] | undefined, copies: readonly GrantCopy[]): boolean {
  if (!Array.isArray(now) || now.length !== copies.length) return false
  for (let index = 0; index < copies.length; index++) {
    const grant: Grant | undefined = now[index]
    const { permission, action, retain, topics, qos } = copies[index] as GrantCopy
    if (grant?.permission !== permission || grant.action !== action || grant.retain !== retain) return false
    if (!isSame(grant.topics, topics) || !isSame(grant.qos, qos)) return false
  }
  return true
}

/** What the hook works with until the next reload. */
export interface Policy {
  readonly list: AccessList
  /** The attributes that its rules read. */
  readonly attributes: readonly Variable[]
}

/** One connection's recent decisions, with a copy of all that they rest on: hooks may edit a client at any time. */
export class DecisionCache {
  readonly #policy: Policy
  readonly #id: string
  readonly #username: string | undefined
  readonly #tenant: string | undefined
  readonly #attributes: readonly unknown[] | undefined
  readonly #grantCopies: readonly GrantCopy[] | undefined
  readonly #grants: Grants | undefined
  // Most devices use one topic, and never need the map.
  #latest: CachedDecision | undefined
  #byTopic: Map<string, CachedDecision> | undefined
  #entries = 0
  #characters = 0
  #misses = 0

  constructor(policy: Policy, client: Subject) {
    const { attributes } = policy
    this.#policy = policy
    this.#id = client.id
    this.#username = client.username
    this.#tenant = client.tenant
    this.#attributes = attributes.length > 0 ? attributes.map(({ read }) => copyOf(read(client))) : undefined
    this.#grants = client.grants === undefined ? undefined : prepareGrants(client.grants, client)
    this.#grantCopies = Array.isArray(this.#grants) ? client.grants?.map(copyOfGrant) : undefined
  }

  /** Never true of malformed grants, so that mending them takes effect. */
  isCurrent(policy: Policy, client: Subject): boolean {
    if (policy !== this.#policy || client.id !== this.#id) return false
    if (client.username !== this.#username || client.tenant !== this.#tenant) return false
    const copies = this.#attributes
    for (let index = 0; copies && index < copies.length; index++) {
      if (!isSame(policy.attributes[index]?.read(client), copies[index])) return false
    }
    if (this.#grantCopies) return areSameGrants(client.grants, this.#grantCopies)
    return client.grants === undefined && this.#grants === undefined
  }

  /** For publishes and deliveries, which repeat. */
  cached(client: Subject, kind: number, topic: string): Refusal | undefined {
    const latest = this.#latest
    if (latest?.kind === kind && latest.topic === topic) return latest.refusal
    const ofTopic = this.#byTopic?.get(topic)
    for (let entry = ofTopic; entry; entry = entry.next) {
      if (entry.kind !== kind) continue
      this.#latest = entry
      return entry.refusal
    }
    const refusal = this.judge(client, kind, topic)
    if (this.#entries < MAX_ENTRIES && this.#characters + topic.length <= MAX_CHARACTERS) {
      this.#remember(topic, kind, refusal)
    } else if (++this.#misses === MISSES_WHEN_FULL) {
      this.#latest = this.#byTopic = undefined
      this.#entries = this.#characters = this.#misses = 0
    }
    return refusal
  }

  judge(client: Subject, kind: number, topic: string): Refusal | undefined {
    const { allowed, rule, detail, shadow } = this.#policy.list.judge(client, this.#grants, kind, topic)
    return allowed ? undefined : deny(reasonFor(kind), { rule, detail, shadow })
  }

  #remember(topic: string, kind: number, refusal: Refusal | undefined): void {
    if (this.#latest) this.#byTopic ??= new Map([[this.#latest.topic, this.#latest]])
    this.#latest = { topic, kind, refusal, next: this.#byTopic?.get(topic) }
    this.#byTopic?.set(topic, this.#latest)
    this.#entries++
    this.#characters += topic.length
  }
}
