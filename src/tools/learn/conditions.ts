// Whom a topic is granted to: the `when` that fits all who used it, and few others.
import { matchesPattern, parsePattern } from '../../policy/matcher.ts'
import type { Cohort } from './client-groups.ts'
import { FIELDS, type Field } from './client-set.ts'
import { ASSIGNED_IDS, acrossTenants, byText, CLIENT_ID, TENANT, USERNAME } from './names.ts'
import { type Shape, shapeKey } from './shapes.ts'
import { groupsOf } from './topic-tree.ts'

/** For each field, the names or patterns of which one must fit; undefined where the field is not asked about. */
export type Audience = Record<Field, string[] | undefined>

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

/** Tells whether `wide` fits every client that another audience does. */
export function includer(wide: Audience): (narrow: Audience) => boolean {
  const tests = FIELDS.flatMap((field) => (wide[field] ? [{ field, covers: coverer(wide[field]) }] : []))
  return (narrow) => tests.every(({ field, covers }) => narrow[field]?.every(covers))
}

export class Audiences {
  /** The cohorts that may share each one's tenant, itself among them. */
  readonly #neighbours = new Map<Cohort, Cohort[]>()
  readonly #users = new Map<string, Set<Cohort>>()
  readonly #lookalikes = { username: new Map<Cohort, Cohort[]>(), id: new Map<Cohort, Cohort[]>() }
  readonly #sharers = new Map<Cohort, Cohort[]>()

  constructor(cohorts: Cohort[], shapes: Shape[]) {
    const ofAnyTenant = cohorts.filter(({ family }) => family.tenant === '*')
    for (const group of groupsOf(cohorts, ({ family }) => family.tenant)) {
      const { tenant } = group[0].family
      const neighbours = tenant === '*' ? cohorts : tenant === undefined ? group : [...group, ...ofAnyTenant]
      for (const cohort of group) this.#neighbours.set(cohort, neighbours)
    }
    for (const group of groupsOf(shapes, shapeKey)) {
      this.#users.set(shapeKey(group[0]), new Set(group.map(({ cohort }) => cohort)))
    }
  }

  /** `loose` says that it also fits recorded clients that did not use a topic that is not their own. */
  of(shape: Shape): { audience: Audience; loose: boolean } {
    const { cohort, usage } = shape
    const hasUsername = cohort.family.username !== undefined
    const username = hasUsername ? this.#names(shape, 'username') : undefined
    const id = !hasUsername || this.#sharesLogin(shape) ? this.#names(shape, 'id') : undefined
    const tenant = usage.overflows('tenant') ? ['*'] : [...usage.names.tenant].sort(byText)
    return {
      audience: { tenant: tenant.length > 0 ? tenant : undefined, username: username?.names, id: id?.names },
      loose: (id ?? username)?.loose ?? false,
    }
  }

  #names(shape: Shape, field: 'username' | 'id'): { names: string[]; loose: boolean } {
    const { cohort, usage, topic } = shape
    const pattern = cohort.family[field] ?? '*'
    const [using, all] = [usage.names[field].size, cohort.members.names[field].size]
    if (isOwn(topic, field) && all > 1) return { names: [pattern], loose: false }
    const unlistable = usage.overflows(field) || (field === 'id' && cohort.fleetingIds)
    if (unlistable || using >= FAMILY) {
      const others = this.#othersFitting(shape, field)
      const isTelling = /[^*]/.test(pattern)
      const isFair = using > LONG_LIST ? areFew(others, using) : others === 0 && isTelling
      if (unlistable || isFair) return { names: withEmptyId(pattern, shape, field), loose: others > 0 }
    }
    const tenant = usage.only('tenant')
    return { names: tidy([...usage.names[field]].map((name) => acrossTenants(name, tenant))), loose: false }
  }

  /** How many recorded clients the cohort's pattern fits that did not use the topic. */
  #othersFitting(shape: Shape, field: 'username' | 'id'): number {
    const { cohort, usage } = shape
    const { members } = cohort
    const within = members.overflows(field)
      ? members.clients.count - usage.clients.count
      : members.names[field].size - usage.names[field].size
    const alike = remembered(this.#lookalikes[field], cohort, () => {
      const fits = fitter(cohort.family[field] ?? '*', members.only('tenant'))
      const rivals =
        field === 'id' && cohort.family.username !== undefined ? this.#sharersOf(cohort) : this.#others(cohort)
      return rivals.filter((other) => {
        const [sample] = other.members.names[field]
        return sample !== undefined && fits(sample)
      })
    })
    return this.#abstaining(alike, shape).reduce((sum, other) => sum + other.members.clients.count, Math.max(0, within))
  }

  /** Whether clients that did not use the topic log in under the same username, so that only the id tells them apart. */
  #sharesLogin(shape: Shape): boolean {
    const { cohort, usage, topic } = shape
    if (cohort.fleetingIds && cohort.family.id === '*') return false
    const isAmongUsers = ({ members }: Cohort) =>
      [...usage.names.username].some((name) => members.names.username.has(name))
    if (this.#abstaining(this.#sharersOf(cohort), shape).some(isAmongUsers)) return true
    if (cohort.fleetingIds || isOwn(topic, 'id') || cohort.members.only('username') === undefined) return false
    return usage.names.id.size < cohort.members.names.id.size
  }

  #others(cohort: Cohort): Cohort[] {
    return (this.#neighbours.get(cohort) ?? []).filter((other) => other !== cohort)
  }

  #sharersOf(cohort: Cohort): Cohort[] {
    const usernames = cohort.members.names.username
    return remembered(this.#sharers, cohort, () =>
      this.#others(cohort).filter(({ members }) => [...members.names.username].some((name) => usernames.has(name))),
    )
  }

  #abstaining(cohorts: Cohort[], shape: Shape): Cohort[] {
    const users = this.#users.get(shapeKey(shape))
    return cohorts.filter((cohort) => !users?.has(cohort))
  }
}

function withEmptyId(pattern: string, { cohort, usage }: Shape, field: Field): string[] {
  if (field !== 'id' || !cohort.fleetingIds || pattern !== ASSIGNED_IDS) return [pattern]
  if (usage.only('id') === '') return ['']
  return usage.names.id.has('') || usage.overflows('id') ? ['', pattern] : [pattern]
}

function remembered<K, V>(known: Map<K, V>, key: K, find: () => V): V {
  const value = known.get(key) ?? find()
  known.set(key, value)
  return value
}
