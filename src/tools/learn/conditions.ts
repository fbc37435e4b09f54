// Whom a topic is granted to: the `when` that fits all who used it, and few others.
import { matchesPattern, parsePattern } from '../../policy/matcher.ts'
import type { ClientGroup } from './client-groups.ts'
import { FIELDS, type Field } from './client-set.ts'
import { ASSIGNED_IDS, acrossTenants, byText, CLIENT_ID, TENANT, USERNAME } from './names.ts'
import { type Shape, shapeKey } from './shapes.ts'
import { groupsOf } from './topic-tree.ts'

/** For each field, the names or patterns of which one must fit; undefined where the field is not asked about. */
export type Condition = Record<Field, string[] | undefined>

const FAMILY = 3
/** With more names than this, a pattern may also fit a few clients that did not use the topic. */
export const LONG_LIST = 20
export const areFew = (others: number, users: number): boolean => others <= users / 10

/** Whether clients that differ in this name get different topics from it. */
export const isOwn = (topic: string, field: 'username' | 'id'): boolean =>
  topic.includes(CLIENT_ID) || (field === 'username' && topic.includes(USERNAME))

const NOBODY = { id: '', username: undefined, attributes: {}, address: '' }

function fitter(pattern: string, tenant: string | undefined): (name: string) => boolean {
  const parsed = parsePattern(pattern, undefined)
  const identity = { ...NOBODY, tenant }
  return (name) => matchesPattern(parsed, name, identity)
}

/** Tells, for a name or a pattern, whether one of `patterns` fits all that it fits. */
function coverer(patterns: readonly string[]): (name: string) => boolean {
  const exact = new Set(patterns)
  // No name holds a NUL, so only the variable itself, or a star, fits this stand-in.
  const loose = patterns.filter((each) => each.includes('*')).map((each) => fitter(each, '\0'))
  return (name) => exact.has(name) || loose.some((fits) => fits(name.replace(TENANT, '\0')))
}

/** Sorted, and without what another of them covers. */
export function tidy(names: Iterable<string>): string[] {
  const all = [...new Set(names)].sort(byText)
  const patterns = all.filter((name) => name.includes('*')).map((name) => ({ name, covers: coverer([name]) }))
  return all.filter((name) => !patterns.some((pattern) => pattern.name !== name && pattern.covers(name)))
}

/** Tells whether `wide` fits every client that another condition does. */
export function includer(wide: Condition): (narrow: Condition) => boolean {
  const tests = FIELDS.flatMap((field) => (wide[field] ? [{ field, covers: coverer(wide[field]) }] : []))
  return (narrow) => tests.every(({ field, covers }) => narrow[field]?.every(covers))
}

export class ConditionBuilder {
  /** The groups that may share each one's tenant, itself among them. */
  readonly #neighbours = new Map<ClientGroup, ClientGroup[]>()
  readonly #users = new Map<string, Set<ClientGroup>>()
  readonly #lookalikes = { username: new Map<ClientGroup, ClientGroup[]>(), id: new Map<ClientGroup, ClientGroup[]>() }
  readonly #sharers = new Map<ClientGroup, ClientGroup[]>()

  constructor(clientGroups: ClientGroup[], shapes: Shape[]) {
    const ofAnyTenant = clientGroups.filter(({ family }) => family.tenant === '*')
    for (const group of groupsOf(clientGroups, ({ family }) => family.tenant)) {
      const { tenant } = group[0].family
      const neighbours = tenant === '*' ? clientGroups : tenant === undefined ? group : [...group, ...ofAnyTenant]
      for (const clientGroup of group) this.#neighbours.set(clientGroup, neighbours)
    }
    for (const group of groupsOf(shapes, shapeKey)) {
      this.#users.set(shapeKey(group[0]), new Set(group.map(({ clientGroup }) => clientGroup)))
    }
  }

  /** `loose` says that it also fits recorded clients that did not use a topic that is not their own. */
  of(shape: Shape): { condition: Condition; loose: boolean } {
    const { clientGroup, usage } = shape
    const hasUsername = clientGroup.family.username !== undefined
    const username = hasUsername ? this.#names(shape, 'username') : undefined
    const id = !hasUsername || this.#sharesLogin(shape) ? this.#names(shape, 'id') : undefined
    const tenant = usage.overflows('tenant') ? ['*'] : [...usage.names.tenant].sort(byText)
    return {
      condition: { tenant: tenant.length > 0 ? tenant : undefined, username: username?.names, id: id?.names },
      loose: (id ?? username)?.loose ?? false,
    }
  }

  #names(shape: Shape, field: 'username' | 'id'): { names: string[]; loose: boolean } {
    const { clientGroup, usage, topic } = shape
    const pattern = clientGroup.family[field] ?? '*'
    const [using, all] = [usage.names[field].size, clientGroup.members.names[field].size]
    if (isOwn(topic, field) && all > 1) return { names: [pattern], loose: false }
    const unlistable = usage.overflows(field) || (field === 'id' && clientGroup.fleetingIds)
    if (unlistable || using >= FAMILY) {
      const others = this.#othersFitting(shape, field)
      const isTelling = /[^*]/.test(pattern)
      const isFair = using > LONG_LIST ? areFew(others, using) : others === 0 && isTelling
      if (unlistable || isFair) return { names: withEmptyId(pattern, shape, field), loose: others > 0 }
    }
    const tenant = usage.only('tenant')
    return { names: tidy([...usage.names[field]].map((name) => acrossTenants(name, tenant))), loose: false }
  }

  /** How many recorded clients the group's pattern fits that did not use the topic. */
  #othersFitting(shape: Shape, field: 'username' | 'id'): number {
    const { clientGroup, usage } = shape
    const { members } = clientGroup
    const within = members.overflows(field)
      ? members.clients.count - usage.clients.count
      : members.names[field].size - usage.names[field].size
    const alike = remembered(this.#lookalikes[field], clientGroup, () => {
      const fits = fitter(clientGroup.family[field] ?? '*', members.only('tenant'))
      const rivals =
        field === 'id' && clientGroup.family.username !== undefined
          ? this.#sharersOf(clientGroup)
          : this.#others(clientGroup)
      return rivals.filter((other) => {
        const [sample] = other.members.names[field]
        return sample !== undefined && fits(sample)
      })
    })
    return this.#abstaining(alike, shape).reduce((sum, other) => sum + other.members.clients.count, Math.max(0, within))
  }

  /** Whether clients that did not use the topic log in under the same username, so that only the id tells them apart. */
  #sharesLogin(shape: Shape): boolean {
    const { clientGroup, usage, topic } = shape
    if (clientGroup.fleetingIds && clientGroup.family.id === '*') return false
    const isAmongUsers = ({ members }: ClientGroup) =>
      [...usage.names.username].some((name) => members.names.username.has(name))
    if (this.#abstaining(this.#sharersOf(clientGroup), shape).some(isAmongUsers)) return true
    if (clientGroup.fleetingIds || isOwn(topic, 'id') || clientGroup.members.only('username') === undefined)
      return false
    return usage.names.id.size < clientGroup.members.names.id.size
  }

  #others(clientGroup: ClientGroup): ClientGroup[] {
    return (this.#neighbours.get(clientGroup) ?? []).filter((other) => other !== clientGroup)
  }

  #sharersOf(clientGroup: ClientGroup): ClientGroup[] {
    const usernames = clientGroup.members.names.username
    return remembered(this.#sharers, clientGroup, () =>
      this.#others(clientGroup).filter(({ members }) =>
        [...members.names.username].some((name) => usernames.has(name)),
      ),
    )
  }

  #abstaining(clientGroups: ClientGroup[], shape: Shape): ClientGroup[] {
    const users = this.#users.get(shapeKey(shape))
    return clientGroups.filter((clientGroup) => !users?.has(clientGroup))
  }
}

function withEmptyId(pattern: string, { clientGroup, usage }: Shape, field: Field): string[] {
  if (field !== 'id' || !clientGroup.fleetingIds || pattern !== ASSIGNED_IDS) return [pattern]
  if (usage.only('id') === '') return ['']
  return usage.names.id.has('') || usage.overflows('id') ? ['', pattern] : [pattern]
}

function remembered<K, V>(known: Map<K, V>, key: K, find: () => V): V {
  const value = known.get(key) ?? find()
  known.set(key, value)
  return value
}
