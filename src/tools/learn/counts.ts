// Who used which topics, in bounded memory.
import { splitShared } from '../../topics/shared.ts'
import { type ClientGroup, ClientGroups } from './client-groups.ts'
import type { ClientSet, Usage } from './client-set.ts'
import { clientHash, Distinct } from './distinct.ts'
import { isSayableName, isSayableTopic, LONGEST_NAME, templateLevel, type Who } from './names.ts'
import type { Request } from './requests.ts'
import type { TopicTree } from './topic-tree.ts'

/** Requests that no rule is made for. */
export class LeftOut {
  count = 0
  example: string | undefined

  add(example: string, count = 1): void {
    this.count += count
    this.example ??= example
  }
}

const BUDGET = 16 * 2 ** 20
const THINNED_COUNT = 128
const MANY_TOPICS = 64
const MOST_LEVELS = 1000
/** Stands in for a longer id. It equals no level, and no rule can spell it. */
const TOO_LONG = '/*'

export class Counts {
  readonly clientGroups = new ClientGroups()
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
    const unsayable = [tenant, username ?? id].find((name) => name !== undefined && !isSayableName(name))
    if (unsayable !== undefined) {
      if (action !== 'connect') this.unsayableNames.add(unsayable)
      return
    }
    const client = { id: id.length > LONGEST_NAME ? TOO_LONG : id, username, tenant }
    const hash = clientHash(request.client)
    const clientGroup = this.clientGroups.of(client, hash)
    this.clients.add(hash)
    this.#join(clientGroup.members, client, hash)
    const usage = action === 'connect' ? undefined : this.#usageOf(request, client, clientGroup)
    if (usage) {
      this.#join(usage, client, hash)
      usage[action === 'will' ? 'wills' : action === 'subscribe' ? 'subscriptions' : 'messages']++
      this.learned++
      if (request.shadowed) this.shadowed++
    }
    if (this.#weight > this.#budget) this.#compact()
  }

  #join(clientSet: ClientSet, client: Who, hash: number): void {
    const before = clientSet.weight
    clientSet.add(client, hash)
    this.#grew(clientSet.weight - before)
  }

  #usageOf({ action, topic: text }: Request, client: Who, { topics }: ClientGroup): Usage | undefined {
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

  #trees(): TopicTree[] {
    return this.clientGroups.all().flatMap(({ topics }) => Object.values(topics))
  }

  generalize(): void {
    const names = new Set<string>()
    for (const { members } of this.clientGroups.all()) {
      for (const name of [...members.names.id, ...members.names.username]) names.add(name)
    }
    for (const tree of this.#trees()) tree.generalize((level) => names.has(level))
  }

  /** Gives up what is cheapest first: nothing, then exact counts, then groups of their own, and last whole topics. */
  #compact(): void {
    const hasRoom = (): boolean => {
      const parts = [...this.#trees(), ...this.clientGroups.all().map(({ members }) => members)]
      this.#weight = parts.reduce((sum, { weight }) => sum + weight, 0)
      return this.#weight < this.#budget * 0.7
    }
    if (hasRoom()) return
    this.generalize()
    if (hasRoom()) return
    if (!this.#isLopsided()) this.#thinCounts()
    while (!hasRoom()) {
      if (!this.#isLopsided() && this.clientGroups.coarsen()) continue
      const heavy = this.#heaviest() / 2
      if (heavy === 0) return
      for (const tree of this.#trees()) if (tree.weight >= heavy) this.#forgetHalf(tree)
    }
  }

  #thinCounts(): void {
    for (const { members } of this.clientGroups.all()) members.clients.shrinkTo(THINNED_COUNT)
    for (const tree of this.#trees()) tree.each(({ clients }) => clients.shrinkTo(THINNED_COUNT))
  }

  #heaviest(): number {
    return Math.max(...this.#trees().map(({ weight }) => weight))
  }

  /** Whether one group's topics take so much of the room that the others should not pay for it. */
  #isLopsided(): boolean {
    let usages = 0
    let most = 0
    for (const tree of this.#trees()) {
      const before = usages
      tree.each(() => usages++)
      most = Math.max(most, usages - before)
    }
    return most > usages / 4 && most > MANY_TOPICS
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
