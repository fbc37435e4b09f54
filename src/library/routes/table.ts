import { FilterIndex } from '../../topics/filter-index.ts'
import { TopicError } from '../typed-topics/errors.ts'
import { Pattern } from '../typed-topics/pattern.ts'
import type { Topic } from '../typed-topics/topic.ts'
import type { RoutedPhase } from './types.ts'

export interface Route {
  readonly phase: RoutedPhase
  /** With the prefixes under which it is mounted. A table's own fallback has none: it takes `$` topics too. */
  readonly pattern: Pattern | undefined
  readonly topic: Topic
  readonly handler: (routed: object) => unknown
  readonly skipRetained: boolean
  readonly clears: boolean
  readonly fallback: boolean
  /** The mounts that it came through, outermost first, as in `3/1/`. Empty for a table's own. */
  readonly scope: string
}

interface Mount {
  readonly outer: RouteTable
  readonly prefix: string
  readonly scope: string
  /** The outer table's copy of each route. */
  readonly copies: Map<Route, Route>
}

const NONE: readonly Route[] = []

/** The routes of one phase. */
class PhaseIndex {
  readonly #index = new FilterIndex<Route>()
  #fallbacks = NONE
  #size = 0
  // A stream tends to repeat its topic, and then costs no allocation.
  #lastName: string | undefined
  #lastRetain = false
  #lastFound = NONE

  /** Returns what takes it out again. */
  add(route: Route): () => void {
    const unfile = route.pattern && this.#index.add(route.pattern.filter, route)
    if (!unfile) this.#fallbacks = [...this.#fallbacks, route]
    this.#resize(1)
    return () => {
      if (unfile) unfile()
      else this.#fallbacks = this.#fallbacks.filter((other) => other !== route)
      this.#resize(-1)
    }
  }

  #resize(change: number): void {
    this.#size += change
    this.#lastName = undefined
  }

  /** Those that are to run, in the order added. The list never changes afterwards. */
  find(name: string, retain: boolean): readonly Route[] {
    if (this.#size === 0) return NONE
    if (name !== this.#lastName || retain !== this.#lastRetain) {
      const matching = this.#index.match(name)
      const found = matching.length === 0 ? NONE : withoutIdle(matching, retain)
      this.#lastFound = found.length === 0 ? this.#fallbacks : found
      this.#lastName = name
      this.#lastRetain = retain
    }
    return this.#lastFound
  }
}

/** A mounted fallback yields only to what is mounted with it. No route from outside can switch it off. */
function withoutIdle(matching: Route[], retain: boolean): Route[] {
  const routes = retain ? matching.filter(({ skipRetained }) => !skipRetained) : matching
  const isTaken = ({ scope }: Route) =>
    routes.some((other) => other.scope.startsWith(scope) && !(other.fallback && other.scope === scope))
  return routes.filter((route) => !route.fallback || !isTaken(route))
}

/** Mounted routes are copied in under their whole pattern, so that one look-up finds all that match. */
export class RouteTable {
  readonly phases: Record<RoutedPhase, PhaseIndex> = {
    authPublish: new PhaseIndex(),
    authDeliver: new PhaseIndex(),
    onPublish: new PhaseIndex(),
    onDeliver: new PhaseIndex(),
  }
  readonly #routes = new Map<Route, () => void>()
  /** Where this table is mounted. */
  readonly #mounts = new Set<Mount>()
  #scopes = 0

  /** Changes nothing if it throws, as when a prefix has a param of the same name. */
  add(route: Route): void {
    this.#routes.set(route, this.phases[route.phase].add(route))
    try {
      for (const mount of this.#mounts) copy(route, mount)
    } catch (error) {
      this.#delete(route)
      throw error
    }
  }

  #delete(route: Route | undefined): void {
    if (!route) return
    this.#routes.get(route)?.()
    this.#routes.delete(route)
    for (const { outer, copies } of this.#mounts) {
      outer.#delete(copies.get(route))
      copies.delete(route)
    }
  }

  removeWhere(fits: (route: Route) => boolean): void {
    for (const route of this.#routes.keys()) if (route.scope === '' && fits(route)) this.#delete(route)
  }

  mount(given: string, inner: RouteTable): void {
    const prefix = new Pattern(typeof given === 'string' ? given.replace(/(?<=.)\/$/, '') : given)
    if (prefix.filter.endsWith('#') || prefix.text.split('/').includes('+')) {
      throw new TopicError('bad-pattern', `the prefix ${JSON.stringify(given)} may hold :name, but no # and no bare +`)
    }
    if (this.#isWithin(inner)) throw new TypeError('routes cannot be mounted inside themselves')
    const mount: Mount = { outer: this, prefix: prefix.text, scope: `${this.#scopes++}/`, copies: new Map() }
    inner.#mounts.add(mount)
    try {
      for (const route of inner.#routes.keys()) copy(route, mount)
    } catch (error) {
      inner.#leave(mount)
      throw error
    }
  }

  unmount(inner: RouteTable): void {
    for (const mount of inner.#mounts) if (mount.outer === this) inner.#leave(mount)
  }

  #leave(mount: Mount): void {
    this.#mounts.delete(mount)
    for (const route of mount.copies.values()) mount.outer.#delete(route)
  }

  #isWithin(other: RouteTable): boolean {
    return this === other || [...this.#mounts].some(({ outer }) => outer.#isWithin(other))
  }
}

function copy(route: Route, { outer, prefix, scope, copies }: Mount): void {
  const pattern = new Pattern(`${prefix}/${route.pattern?.text ?? '#'}`)
  const mounted = { ...route, pattern, scope: scope + route.scope }
  outer.add(mounted)
  copies.set(route, mounted)
}
