import type { Grant } from '../../chain/client.ts'
import { contains, overlaps } from '../../topics/containment.ts'
import { filterProblem } from '../../topics/validity.ts'
import { expand, type Identity, splitTemplate, type Variable } from '../template.ts'
import { spend } from '../work-limit.ts'
import { type Decision, decision, FILTERED_DETAIL, OVERLAP_DETAIL } from './decision.ts'
import { bitsOf, DROPS, hasAll, RECEIVE, REFUSES, SHARED_SUBSCRIBE } from './kinds.ts'
import { filterFor, fitsInLevel, hasWildcard, ruleTopic, templateProblem } from './rule.ts'

/** One topic of one grant, filled in for one client. */
interface Entry {
  readonly index: number
  readonly bits: number
  /** Undefined: every topic. */
  readonly filter: string | undefined
  /** Written as `eq FILTER`. */
  readonly literal: boolean
}

/** A client's grants, ready to be asked; or the refusal of everything, where they are malformed. */
export type Grants = readonly Entry[] | Decision

const LITERAL = 'eq '
const KEYS = ['permission', 'action', 'topics', 'qos', 'retain', 'receive']
const MAX_TOPICS = 5000
/** The characters that variables may add to one client's grants. */
const MAX_FILLED_IN = 2 ** 20
const REACHING = { reachesDollar: true }

const isListOf = (value: unknown, fits: (item: unknown) => boolean): boolean =>
  Array.isArray(value) && Array.from(value).every(fits)

function isTopic(text: unknown): boolean {
  if (typeof text !== 'string') return false
  return !(text.startsWith(LITERAL) ? filterProblem(text.slice(LITERAL.length)) : templateProblem(splitTemplate(text)))
}

function grantProblem(grant: unknown): string | undefined {
  if (typeof grant !== 'object' || grant === null) return 'is not an object'
  // A misspelt `topics` would otherwise read as every topic.
  if (Object.keys(grant).some((key) => !KEYS.includes(key))) return `has a key other than ${KEYS.join(', ')}`
  const { permission, action, topics, qos, retain, receive } = grant as Record<string, unknown>
  if (permission !== 'allow' && permission !== 'deny') return 'needs a permission of allow or deny'
  if (action !== 'publish' && action !== 'subscribe' && action !== 'all') {
    return 'needs an action of publish, subscribe or all'
  }
  if (topics !== undefined && !isListOf(topics, isTopic)) return 'has topics that are not a list of valid filters'
  if (qos !== undefined && !isListOf(qos, (level) => level === 0 || level === 1 || level === 2)) {
    return 'has a qos that is not a list of 0, 1 or 2'
  }
  if (receive !== undefined && typeof receive !== 'boolean') return 'has a receive that is not true or false'
  return retain === undefined || typeof retain === 'boolean' ? undefined : 'has a retain that is not true or false'
}

// Whoever issues a token is not to read more of the proxy than the client's own name: other variables count as unset.
const confined = (part: string | Variable): string | Variable =>
  typeof part === 'string' || part.name === 'username' || part.name === 'clientId'
    ? part
    : { name: part.name, read: () => undefined }

function fillIn(text: string, identity: Identity, refuses: boolean): string | undefined {
  if (!text.includes('${')) return text
  const template = splitTemplate(text).map(confined)
  // Only a deny with an unusable variable has to be taken apart by level, which costs several times as much.
  return (
    expand(template, identity, fitsInLevel) ??
    (refuses ? filterFor(ruleTopic(text, template), identity, true) : undefined)
  )
}

function entriesOf(grant: Grant, index: number, identity: Identity): Entry[] {
  const bits = bitsOf(grant)
  if (!grant.topics) return [{ index, bits, filter: undefined, literal: false }]
  return grant.topics.flatMap((text) => {
    const literal = text.startsWith(LITERAL)
    const filter = literal ? text.slice(LITERAL.length) : fillIn(text, identity, hasAll(bits, REFUSES))
    return filter === undefined ? [] : [{ index, bits, filter, literal }]
  })
}

function sizeProblem(grants: readonly Grant[], { id, username }: Identity): string | undefined {
  let count = 0
  let filledIn = 0
  for (const grant of grants) {
    const topics: readonly unknown[] = Array.isArray(grant?.topics) ? grant.topics : []
    count += Math.max(topics.length, 1)
    if (count > MAX_TOPICS) return `they have more than ${MAX_TOPICS} topics`
    for (const text of topics) {
      if (typeof text !== 'string') continue
      for (let at = text.indexOf('${'); at !== -1; at = text.indexOf('${', at + 2)) {
        filledIn += (text[at + 2] === 'u' ? username : id)?.length ?? 0
      }
    }
  }
  return filledIn > MAX_FILLED_IN ? 'its id and username make them larger than 1 MiB' : undefined
}

/** `grants` may come from a user's hook, and so be anything. */
export function prepareGrants(grants: unknown, identity: Identity): Grants {
  if (!Array.isArray(grants)) return decision(false, 'grants', 'client.grants is not a list', 'grants')
  const tooLarge = sizeProblem(grants, identity)
  if (tooLarge) return decision(false, 'grants', `the client’s grants refuse all: ${tooLarge}`, 'grants')
  for (const [index, grant] of grants.entries()) {
    const problem = grantProblem(grant)
    if (problem) return decision(false, 'grants', `a malformed grant refuses all: it ${problem}`, `grants[${index}]`)
  }
  return grants.flatMap((grant, index) => entriesOf(grant, index, identity))
}

function covers({ bits, filter, literal }: Entry, kind: number, topic: string): boolean {
  if (filter === undefined) return true
  const refuses = hasAll(bits, REFUSES)
  // `allow eq a/#` admits that one subscription, which would be of no use without its deliveries.
  if (literal && (refuses || kind !== RECEIVE)) return filter === topic
  return contains(filter, topic, refuses ? REACHING : undefined)
}

function drops({ bits, filter, literal }: Entry, shared: string): boolean {
  if (!hasAll(bits, DROPS) || filter === undefined) return hasAll(bits, DROPS)
  return !(literal && hasWildcard(filter)) && overlaps(filter, shared, REACHING)
}

/** The first grant that matches decides. Undefined where none does. With `byOverlap`, an allow need only overlap. */
export function askGrants(grants: Grants, kind: number, topic: string, byOverlap = false): Decision | undefined {
  if ('allowed' in grants) return grants
  for (const entry of grants) {
    if (!hasAll(entry.bits, kind)) continue
    spend(60 + 8 * (entry.filter?.length ?? 0) + (topic.length >> 3))
    if (covers(entry, kind, topic)) {
      const allowed = !hasAll(entry.bits, REFUSES)
      const detail = allowed ? 'a grant of the client allows it' : 'a grant of the client refuses it'
      // A grant without topics may be the one that stands for "and nothing else", which the client's token does not list.
      return decision(allowed, 'grants', detail, entry.filter === undefined ? 'grants' : `grants[${entry.index}]`)
    }
    if (byOverlap && !hasAll(entry.bits, REFUSES) && overlaps(entry.filter ?? '#', topic)) {
      return decision(true, 'grants', FILTERED_DETAIL, `grants[${entry.index}]`)
    }
    if (kind & SHARED_SUBSCRIBE && drops(entry, topic)) {
      return decision(false, 'grants', OVERLAP_DETAIL, `grants[${entry.index}]`)
    }
  }
  return undefined
}
