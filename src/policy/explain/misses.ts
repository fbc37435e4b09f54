import type { Place } from '../../config/problem.ts'
import { contains } from '../../topics/containment.ts'
import type { QoS } from '../../wire/protocol.ts'
import {
  hasAll,
  PLAIN_SUBSCRIBE,
  PUBLISH,
  publishKind,
  QOS_LEVELS,
  REACHES_DOLLAR,
  RECEIVE,
  REFUSES,
  SUBSCRIBE,
  subscribeKind,
} from '../acl/kinds.ts'
import { filterFor, fitsInLevel, type Rule, type RuleTopic, topicVariables } from '../acl/rule.ts'
import type { Condition } from '../matcher.ts'
import { type Identity, itemsOf, textOf, type Variable } from '../template.ts'

/** A rule that would have given the other answer. */
export interface Miss {
  rule: string
  place: Place | undefined
  /** Each thing that stands in its way. */
  why: string[]
}

export interface Request {
  kind: number
  topic: string
}

interface Obstacle {
  why: string
  /** How far it puts the rule from matching. */
  weight: number
}

const MAX_MISSES = 3
const MAX_WEIGHT = 4
const MAX_LISTED = 4

const quote = (text: string): string => JSON.stringify(text)

function shown(value: unknown): string {
  if (value === undefined || value === null) return 'unset'
  if (Array.isArray(value)) return `[${value.map(shown).join(', ')}]`
  const text = textOf(value)
  return text === undefined ? 'no text' : quote(text)
}

function narrowing(bits: number, publishing: boolean): string {
  const has = (qos: QoS, retain: boolean) =>
    hasAll(bits, publishing ? publishKind(qos, retain) : subscribeKind(qos, false))
  const levels = QOS_LEVELS.filter((qos) => has(qos, true) || has(qos, false))
  const flags = [true, false].filter((retain) => levels.some((qos) => has(qos, retain)))
  const parts = [levels.length < 3 && `qos ${levels.join(' or ')}`, flags.length === 1 && `retain: ${flags[0]}`]
  return parts.filter(Boolean).join(' with ')
}

function kindObstacle({ bits }: Rule, kind: number, alone: boolean): Obstacle | undefined {
  if (hasAll(bits, kind)) return undefined
  const family = kind & PUBLISH ? PUBLISH : SUBSCRIBE | RECEIVE
  if (!(bits & family))
    return {
      why: `it is for ${family === PUBLISH ? 'subscribing' : 'publishing'} only`,
      weight: alone ? 2 : MAX_WEIGHT,
    }
  if (kind === RECEIVE) return { why: 'it is narrowed by qos, and so refuses no delivery', weight: 1 }
  return { why: `it is narrowed to ${narrowing(bits, family === PUBLISH)}`, weight: 1 }
}

function conditionObstacle({ field, written, patterns }: Condition, identity: Identity): Obstacle {
  const values = patterns.length > 0 ? written.map(quote) : written
  const listed = [...values.slice(0, MAX_LISTED), ...(values.length > MAX_LISTED ? ['…'] : [])].join(' or ')
  const actual = field.name === 'address' ? identity.address : field.read(identity)
  return {
    why: `it needs ${field.name} ${listed}, and this client has ${shown(actual).replace(/^unset$/, 'none')}`,
    weight: 1,
  }
}

/** Why a variable cannot stand in a topic; undefined when it can. */
function variableFlaw(variable: Variable, identity: Identity): string | undefined {
  const { name, read, each } = variable
  const value = read(identity)
  if (each && Array.isArray(value)) {
    const usable = itemsOf(variable, identity).some((item) => textOf(item) && fitsInLevel(String(item)))
    return usable ? undefined : `\${${name}} has no item that can stand in a topic`
  }
  const text = textOf(value)
  if (text && fitsInLevel(text)) return undefined
  const flaw = text ? `${quote(text)}, which starts with $ or holds /, + or #` : text === '' ? 'empty' : shown(value)
  return `\${${name}} is ${Array.isArray(value) ? 'a list' : flaw}`
}

/** The number of levels to change for `filter` to contain `topic`; more than any bound where they have none in common. */
function distance(filter: string, topic: string): number {
  const [wanted, given] = [filter.split('/'), topic.split('/')]
  const open = wanted.at(-1) === '#'
  if (open) wanted.pop()
  const same = wanted.filter((level, depth) => level === given[depth] || (level === '+' && depth < given.length)).length
  const differing = (open ? wanted.length : Math.max(wanted.length, given.length)) - same
  return same === 0 && differing > 0 && filter.toLowerCase() !== topic.toLowerCase() ? MAX_WEIGHT : differing
}

function topicObstacle(own: RuleTopic, { bits }: Rule, identity: Identity, request: Request): Obstacle | undefined {
  const { topic, kind } = request
  const filter = filterFor(own, identity, hasAll(bits, REFUSES), topic)
  if (filter === undefined) {
    const flaws = topicVariables(own).flatMap((each) => variableFlaw(each, identity) ?? [])
    const weight = 1 + distance(filterFor(own, identity, true, topic) ?? '', topic)
    return { why: `${quote(own.text)} matches nothing, since ${[...new Set(flaws)].join(' and ')}`, weight }
  }
  if (contains(filter, topic, { reachesDollar: hasAll(bits, REACHES_DOLLAR) })) return undefined
  const subject = filter === own.text ? quote(filter) : `${quote(own.text)}, here ${quote(filter)},`
  if (contains(filter, topic, { reachesDollar: true })) {
    return { why: `${subject} starts with a wildcard, which matches no $ topic`, weight: 1 }
  }
  const why = `${subject} does not ${kind & SUBSCRIBE ? 'contain all of' : 'match'} ${quote(topic)}`
  return { why, weight: Math.max(1, distance(filter, topic)) }
}

function obstacles(rule: Rule, identity: Identity, request: Request): Obstacle[] {
  const ofTopics = rule.topics.map((topic) => topicObstacle(topic, rule, identity, request))
  const ofTopic = ofTopics.every((each) => each !== undefined)
    ? ofTopics.sort((a, b) => a.weight - b.weight)[0]
    : undefined
  const ofConditions = rule.conditions.flatMap((each) =>
    each.holds(identity) ? [] : conditionObstacle(each, identity),
  )
  const ofKind = kindObstacle(rule, request.kind, !ofTopic && ofConditions.length === 0)
  return [ofKind, ofTopic, ...ofConditions].filter((each) => each !== undefined)
}

/** The rules that came nearest to overturning `allowed`, the nearest first. */
export function nearestMisses(rules: readonly Rule[], identity: Identity, request: Request, allowed: boolean): Miss[] {
  // An allowed request needs little explaining: only a deny that one change would bring in is worth a line.
  const limit = allowed ? 1 : MAX_WEIGHT
  return rules
    .filter(
      ({ decision }) => decision.allowed !== allowed && !(decision.source === 'file' && request.kind & PLAIN_SUBSCRIBE),
    )
    .map((rule) => {
      const found = obstacles(rule, identity, request)
      return { rule, found, weight: found.reduce((sum, { weight }) => sum + weight, 0) }
    })
    .filter(({ weight }) => weight <= limit)
    .sort((a, b) => a.weight - b.weight)
    .slice(0, MAX_MISSES)
    .map(({ rule: { decision }, found }) => ({
      rule: decision.rule ?? '',
      place: decision.place,
      why: found.length > 0 ? found.map(({ why }) => why) : ['it matches, but is overruled'],
    }))
}
