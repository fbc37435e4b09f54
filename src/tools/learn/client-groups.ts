// Clients whose names differ only in a number form a cohort. A topic is generalized within its cohort alone, so that
// what a backend does never widens a device's rule.
import { Crowd, type Field } from './client-set.ts'
import { acrossTenants, familyOf, isSayableName, madeUpFamily, type Who } from './names.ts'
import { TopicTree } from './topic-tree.ts'

export const ACTIONS = ['publish', 'subscribe'] as const
export type Action = (typeof ACTIONS)[number]

interface Kind {
  /** A pattern that fits the name of each member; undefined where they have no such name. */
  readonly family: Record<Field, string | undefined>
  /** Its members' ids are not to be listed: they are made up for each connection, or cannot be written. */
  readonly fleetingIds: boolean
}

export interface Cohort extends Kind {
  readonly members: Crowd
  readonly topics: Record<Action, TopicTree>
}

const MOST_COHORTS = 1000
/** What each coarser kind of cohort may add to that. */
const COARSER_COHORTS = 250
/** The order in which names stop telling cohorts apart. */
const COARSENING = ['tenant', 'id', 'username'] as const
const REMEMBERED_CLIENTS = 4096

function kindOf({ id, username, tenant }: Who): Kind {
  const fleeting = isSayableName(id) ? madeUpFamily(id) : '*'
  const family = {
    tenant,
    username: username === undefined ? undefined : acrossTenants(username, tenant, familyOf),
    id: fleeting ?? acrossTenants(id, tenant, familyOf),
  }
  return { family, fleetingIds: fleeting !== undefined }
}

const without = (field: Field, { family, fleetingIds }: Kind): Kind => ({
  family: { ...family, [field]: family[field] === undefined ? undefined : '*' },
  fleetingIds,
})

const keyOf = ({ family, fleetingIds }: Kind): string => JSON.stringify([family, fleetingIds])

export class Cohorts {
  /** Whether a cohort holds clients of different kinds. */
  mixed = false
  /** A cohort that was merged into another leaves its key here. */
  readonly #byKey = new Map<string, Cohort>()
  /** By client hash, so that a name is not taken apart again for each message. */
  readonly #recent: ({ who: Who; cohort: Cohort } | undefined)[] = new Array(REMEMBERED_CLIENTS)
  #coarsened = 0

  all(): Cohort[] {
    return [...new Set(this.#byKey.values())]
  }

  of(who: Who, hash: number): Cohort {
    const recent = this.#recent[hash % REMEMBERED_CLIENTS]
    const known = recent?.who
    if (recent && known?.id === who.id && known.username === who.username && known.tenant === who.tenant) {
      return recent.cohort
    }
    const cohort = this.#find(kindOf(who))
    this.#recent[hash % REMEMBERED_CLIENTS] = { who, cohort }
    return cohort
  }

  /** The finest cohort that there is, or that there is room for. */
  #find(finest: Kind): Cohort {
    let kind = finest
    for (const [step, field] of COARSENING.entries()) {
      const hasRoom = step >= this.#coarsened && this.#byKey.size < MOST_COHORTS + step * COARSER_COHORTS
      if (hasRoom || this.#byKey.has(keyOf(kind))) break
      kind = without(field, kind)
      this.mixed = true
    }
    return this.#ofKind(kind)
  }

  #ofKind(kind: Kind): Cohort {
    const key = keyOf(kind)
    const known = this.#byKey.get(key)
    if (known) return known
    const cohort = { ...kind, members: new Crowd(), topics: { publish: new TopicTree(), subscribe: new TopicTree() } }
    this.#byKey.set(key, cohort)
    return cohort
  }

  /** Merges the cohorts that differ only in the next name. Returns false when no name is left. */
  coarsen(): boolean {
    const field = COARSENING[this.#coarsened]
    if (!field) return false
    this.#coarsened++
    this.mixed = true
    const merged = new Map(this.all().map((cohort) => [cohort, this.#ofKind(without(field, cohort))]))
    for (const [cohort, coarser] of merged) {
      if (coarser === cohort) continue
      coarser.members.absorb(cohort.members)
      for (const action of ACTIONS) coarser.topics[action].absorb(cohort.topics[action])
    }
    for (const [key, cohort] of this.#byKey) this.#byKey.set(key, merged.get(cohort) ?? cohort)
    this.#recent.fill(undefined)
    return true
  }
}
