// Who used which topics, in bounded memory. Clients whose names differ only in a number form a cohort, and a topic is
// generalized within its cohort alone: what a backend does never widens a device's rule.
import { splitShared } from '../../topics/shared.ts'
import { Crowd, type Field, type Usage } from './crowd.ts'
import { clientHash, Distinct } from './distinct.ts'
import {
  acrossTenants,
  familyOf,
  isSayableName,
  isSayableTopic,
  madeUpFamily,
  templateLevel,
  type Who,
} from './names.ts'
import type { Request } from './requests.ts'
import { TopicTree } from './topic-tree.ts'

export const ACTIONS = ['publish', 'subscribe'] as const
export type Action = (typeof ACTIONS)[number]

export interface Cohort {
  /** A pattern that fits the name of each member; undefined where they have no such name. */
  readonly family: Record<Field, string | undefined>
  /** Its members' ids are not to be listed: they are made up for each connection, or cannot be written. */
  readonly fleetingIds: boolean
  readonly members: Crowd
  readonly topics: Record<Action, TopicTree>
}

/** Requests that no rule is made for. */
export class LeftOut {
  count = 0
  example: string | undefined

  add(example: string, count = 1): void {
    this.count += count
    this.example ??= example
  }
}

const BUDGET = 24 * 2 ** 20
const MOST_COHORTS = 1000
/** What each coarser kind of cohort may add to that. */
const COARSER_COHORTS = 250
const COHORT_WEIGHT = 600
const THINNED_COUNT = 64
const MOST_LEVELS = 1000
const LONGEST_NAME = 1024
/** Stands in for a longer id. It equals no level, and no rule can spell it. */
const TOO_LONG = '/*'
const REMEMBERED_CLIENTS = 4096

export class Census {
  readonly cohorts = new Map<string, Cohort>()
  readonly clients = new Distinct()
  /** By who refused them. */
  readonly refused = new Map<string, number>()
  readonly unsayableTopics = new LeftOut()
  readonly unsayableNames = new LeftOut()
  readonly tooVaried = new LeftOut()
  learned = 0
  shadowed = 0
  hasGrants = false
  readonly #budget: number
  /** By client hash, so that a name is not taken apart again for each message. */
  readonly #recent: ({ client: Who; cohort: Cohort } | undefined)[] = new Array(REMEMBERED_CLIENTS)
  #weight = 0

  constructor(budget = BUDGET) {
    this.#budget = budget
  }

  readonly #grew = (weight: number): void => {
    this.#weight += weight
  }

  add(request: Request): void {
    const { action, refusedBy } = request
    if (refusedBy !== undefined) {
      const by = this.refused.has(refusedBy) || this.refused.size < 20 ? refusedBy : 'others'
      this.refused.set(by, (this.refused.get(by) ?? 0) + 1)
      return
    }
    this.hasGrants ||= request.grants !== undefined
    const { id, username, tenant } = request.client
    const unsayable = [tenant, username ?? id].find((name) => name !== undefined && !fits(name))
    if (unsayable !== undefined) {
      if (action !== 'connect') this.unsayableNames.add(unsayable)
      return
    }
    const client = { id: id.length > LONGEST_NAME ? TOO_LONG : id, username, tenant }
    const hash = clientHash(request.client)
    const cohort = this.#cohortOf(client, hash)
    this.clients.add(hash)
    this.#join(cohort.members, client, hash)
    const usage = action === 'connect' ? undefined : this.#usageOf(request, client, cohort)
    if (usage) {
      this.#join(usage, client, hash)
      usage[action === 'will' ? 'wills' : action === 'subscribe' ? 'subscriptions' : 'messages']++
      this.learned++
      if (request.shadowed) this.shadowed++
    }
    if (this.#weight > this.#budget) this.#compact()
  }

  #join(crowd: Crowd, client: Who, hash: number): void {
    const before = crowd.weight
    crowd.add(client, hash)
    this.#grew(crowd.weight - before)
  }

  #usageOf({ action, topic: text }: Request, client: Who, { topics }: Cohort): Usage | undefined {
    const topic = action === 'subscribe' ? splitShared(text).filter : text
    const plain = topic.split('/', MOST_LEVELS + 1)
    const sayable = isSayableTopic(topic)
    // A level that only looks like a variable must not pass for one. A wildcard still matches it.
    const levels = plain.map((level) =>
      sayable || isSayableTopic(level) ? templateLevel(level, client) : `${level[0]}/`,
    )
    const subscribed = action === 'receive' && topics.subscribe.covering(levels, (usage) => usage.mayHold(client))
    if (subscribed) return subscribed
    if (sayable && levels.length <= MOST_LEVELS) {
      return topics[action === 'publish' || action === 'will' ? 'publish' : 'subscribe'].reach(levels, this.#grew)
    }
    this[sayable ? 'tooVaried' : 'unsayableTopics'].add(topic)
    return undefined
  }

  #cohortOf(client: Who, hash: number): Cohort {
    const { id, username, tenant } = client
    const recent = this.#recent[hash % REMEMBERED_CLIENTS]
    const known = recent?.client
    if (recent && known?.id === id && known.username === username && known.tenant === tenant) return recent.cohort
    const cohort = this.#findCohort(client)
    this.#recent[hash % REMEMBERED_CLIENTS] = { client, cohort }
    return cohort
  }

  /** When there are too many, newcomers share one across tenants, then across ids, then across usernames. */
  #findCohort({ id, username, tenant }: Who): Cohort {
    const fleeting = fits(id) ? madeUpFamily(id) : '*'
    const family = {
      tenant,
      username: username === undefined ? undefined : acrossTenants(username, tenant, familyOf),
      id: fleeting ?? acrossTenants(id, tenant, familyOf),
    }
    const fleetingIds = fleeting !== undefined
    let room = MOST_COHORTS
    for (const field of ['tenant', 'id', 'username', undefined] as const) {
      const key = JSON.stringify([family, fleetingIds])
      const known = this.cohorts.get(key)
      if (known) return known
      if (field === undefined || this.cohorts.size < room) break
      if (family[field] !== undefined) family[field] = '*'
      room += COARSER_COHORTS
    }
    const topics = { publish: new TopicTree(), subscribe: new TopicTree() }
    const cohort = { family, fleetingIds, members: new Crowd(), topics }
    this.cohorts.set(JSON.stringify([family, fleetingIds]), cohort)
    this.#grew(COHORT_WEIGHT + cohort.members.weight)
    return cohort
  }

  #trees(): TopicTree[] {
    return [...this.cohorts.values()].flatMap(({ topics }) => Object.values(topics))
  }

  generalize(): void {
    const names = new Set<string>()
    for (const { members } of this.cohorts.values()) {
      for (const name of [...members.names.id, ...members.names.username]) names.add(name)
    }
    for (const tree of this.#trees()) tree.generalize((level) => names.has(level))
  }

  /** Gives up what is cheapest first: nothing, then exact counts, and last the rarest topics of the largest trees. */
  #compact(): void {
    const trees = this.#trees()
    const hasRoom = (): boolean => {
      this.#weight = trees.reduce((sum, tree) => sum + tree.weight, 0)
      return this.#weight < this.#budget * 0.7
    }
    if (hasRoom()) return
    this.generalize()
    if (hasRoom()) return
    for (const tree of trees) tree.each(({ clients }) => clients.shrinkTo(THINNED_COUNT))
    while (!hasRoom()) {
      const weighed = trees.map((tree) => ({ tree, weight: tree.weight })).sort((a, b) => b.weight - a.weight)
      const heavy = (weighed[0]?.weight ?? 0) / 2
      for (const { tree, weight } of weighed) if (weight >= heavy) this.#forgetHalf(tree)
    }
  }

  #forgetHalf(tree: TopicTree): void {
    const usages: Usage[] = []
    tree.each((usage) => usages.push(usage))
    const kept = new Set(usages.sort((a, b) => b.requests - a.requests).slice(0, usages.length >> 1))
    tree.each((usage, levels) => {
      if (kept.has(usage)) return
      this.tooVaried.add(levels.join('/'), usage.requests)
      this.learned -= usage.requests
    })
    tree.prune((usage) => kept.has(usage))
  }
}

const fits = (name: string): boolean => name.length <= LONGEST_NAME && isSayableName(name)
