// Clients whose names differ only in a number form a group. A topic is generalized within its group alone, so that
// what a backend does never widens a device's rule.
import { ClientSet, type Field } from './client-set.ts'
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

export interface ClientGroup extends Kind {
  readonly members: ClientSet
  readonly topics: Record<Action, TopicTree>
}

const MOST_GROUPS = 1000
/** What each coarser kind of group may add to that. */
const COARSER_GROUPS = 250
/** The order in which names stop telling groups apart. */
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

export class ClientGroups {
  /** Whether a group holds clients of different kinds. */
  mixed = false
  /** A group that was merged into another leaves its key here. */
  readonly #byKey = new Map<string, ClientGroup>()
  /** By client hash, so that a name is not taken apart again for each message. */
  readonly #recent: ({ who: Who; clientGroup: ClientGroup } | undefined)[] = new Array(REMEMBERED_CLIENTS)
  #coarsened = 0

  all(): ClientGroup[] {
    return [...new Set(this.#byKey.values())]
  }

  of(who: Who, hash: number): ClientGroup {
    const recent = this.#recent[hash % REMEMBERED_CLIENTS]
    const known = recent?.who
    if (recent && known?.id === who.id && known.username === who.username && known.tenant === who.tenant) {
      return recent.clientGroup
    }
    const clientGroup = this.#find(kindOf(who))
    this.#recent[hash % REMEMBERED_CLIENTS] = { who, clientGroup }
    return clientGroup
  }

  /** The finest group that there is, or that there is room for. */
  #find(finest: Kind): ClientGroup {
    let kind = finest
    for (const [step, field] of COARSENING.entries()) {
      const hasRoom = step >= this.#coarsened && this.#byKey.size < MOST_GROUPS + step * COARSER_GROUPS
      if (hasRoom || this.#byKey.has(keyOf(kind))) break
      kind = without(field, kind)
      this.mixed = true
    }
    return this.#ofKind(kind)
  }

  #ofKind(kind: Kind): ClientGroup {
    const key = keyOf(kind)
    const known = this.#byKey.get(key)
    if (known) return known
    const clientGroup = {
      ...kind,
      members: new ClientSet(),
      topics: { publish: new TopicTree(), subscribe: new TopicTree() },
    }
    this.#byKey.set(key, clientGroup)
    return clientGroup
  }

  /** Merges the groups that differ only in the next name. Returns false when no name is left. */
  coarsen(): boolean {
    const field = COARSENING[this.#coarsened]
    if (!field) return false
    this.#coarsened++
    this.mixed = true
    const merged = new Map(this.all().map((clientGroup) => [clientGroup, this.#ofKind(without(field, clientGroup))]))
    for (const [clientGroup, coarser] of merged) {
      if (coarser === clientGroup) continue
      coarser.members.absorb(clientGroup.members)
      for (const action of ACTIONS) coarser.topics[action].absorb(clientGroup.topics[action])
    }
    for (const [key, clientGroup] of this.#byKey) this.#byKey.set(key, merged.get(clientGroup) ?? clientGroup)
    this.#recent.fill(undefined)
    return true
  }
}
