// From who used which topic to few rules. No merge here grants a client a topic that it did not have before it, except
// where a comment says so.
import { contains } from '../../topics/containment.ts'
import { FilterIndex } from '../../topics/filter-index.ts'
import type { Action } from './client-groups.ts'
import { FIELDS, type Field, type Usage } from './client-set.ts'
import { areFew, type Condition, ConditionBuilder, includer, isOwn, LONG_LIST, tidy } from './conditions.ts'
import type { Counts } from './counts.ts'
import { Distinct } from './distinct.ts'
import { byText, TENANT } from './names.ts'
import { shapeKey, shapesOf } from './shapes.ts'
import { groupsOf } from './topic-tree.ts'

export interface LearnedRule {
  action: Action | 'all'
  topics: string[]
  condition: Condition
  usage: Usage
  /** It has a `+` for a level that varied. */
  widened: boolean
  /** Its `when` also fits recorded clients that had no need of it. */
  loose: boolean
}

type Grant = Omit<LearnedRule, 'topics' | 'action'> & { action: Action; topic: string }
type Mergeable = Pick<LearnedRule, 'usage' | 'widened' | 'loose'>

const MANY_TENANTS = 3

function merge<T extends Mergeable>([first, ...others]: [T, ...T[]]): T {
  for (const { usage, widened, loose } of others) {
    first.usage.absorb(usage)
    first.widened ||= widened
    first.loose ||= loose
  }
  return first
}

/** Joins the grants of a topic whose conditions differ in this field alone. */
function joinAcross(field: Field, grants: Grant[]): Grant[] {
  const rest = ({ condition }: Grant) => JSON.stringify({ ...condition, [field]: condition[field] !== undefined })
  return groupsOf(grants, (grant) => shapeKey(grant) + rest(grant)).map((group) => {
    const [{ condition }] = group
    if (condition[field]) condition[field] = tidy(group.flatMap((grant) => grant.condition[field] ?? []))
    return merge(group)
  })
}

/**
 * A long list of names gives way to `*` where the topic is each client's own, or where nearly all clients use it.
 * `grants` are those of one topic.
 */
function shortenLists(grants: [Grant, ...Grant[]], population: number): void {
  const users = new Distinct()
  for (const { usage } of grants) users.absorb(usage.clients)
  for (const field of ['username', 'id'] as const) {
    const own = isOwn(grants[0].topic, field)
    const names = new Set(grants.flatMap(({ condition }) => condition[field] ?? []))
    if (names.size <= LONG_LIST || !(own || areFew(population - users.count, users.count))) continue
    for (const grant of grants) {
      if (grant.condition[field]) grant.condition[field] = ['*']
      grant.loose ||= !own && population > users.count
    }
  }
}

/** What every tenant does is for the next tenant too. */
function openToTenants({ topic, condition }: Grant, tenants: number): void {
  const enough = topic.includes('${') ? 2 : MANY_TENANTS
  if (tenants >= enough && (condition.tenant?.length ?? 0) >= tenants) condition.tenant = ['*']
}

/** Drops each grant that another holds whole, and counts its traffic there. */
function withoutCovered(grants: Grant[]): Grant[] {
  // To the topic functions, a variable in the first level would look like a `$` topic.
  const plain = ({ topic }: Grant) => topic.replaceAll('${', '\0{')
  const index = new FilterIndex<{ wide: Grant; includes: (narrow: Condition) => boolean }>()
  for (const wide of grants) index.add(plain(wide), { wide, includes: includer(wide.condition) })
  const dropped = new Set<Grant>()
  for (const grant of grants) {
    const cover = index.match(plain(grant)).find(({ wide, includes }) => {
      if (wide === grant || wide.action !== grant.action || dropped.has(wide)) return false
      return includes(grant.condition) && contains(plain(wide), plain(grant))
    })
    if (!cover) continue
    cover.wide.usage.absorb(grant.usage)
    dropped.add(grant)
  }
  return grants.filter((grant) => !dropped.has(grant))
}

/** One tenant's name reads better than the variable, and a name with the variable needs no `tenant: "*"` beside it. */
function simplified({ tenant, username, id }: Condition): Condition {
  const [only] = tenant?.length === 1 ? tenant : []
  if (only === undefined) return { tenant, username, id }
  if (only === '*') {
    const implied = [username, id].some((names) => names?.every((name) => name.includes(TENANT)))
    return { tenant: implied ? undefined : tenant, username, id }
  }
  const named = (names: string[] | undefined) => names && tidy(names.map((name) => name.replace(TENANT, () => only)))
  return { tenant, username: named(username), id: named(id) }
}

const conditionKey = ({ condition }: { condition: Condition }): string =>
  JSON.stringify(FIELDS.map((key) => condition[key]))

function rulesFor(grants: Grant[]): LearnedRule[] {
  const ofTopics = groupsOf(grants, ({ topic }) => topic).map((group) => {
    const both = group.some(({ action }) => action !== group[0].action)
    return { ...merge(group), action: both ? ('all' as const) : group[0].action }
  })
  return groupsOf(ofTopics, ({ action }) => action).map((group) => {
    const { action, condition, usage, widened, loose } = merge(group)
    const topics = group.map(({ topic }) => topic).sort(byText)
    return { action, topics, condition, usage, widened, loose }
  })
}

/** In an order that depends only on what they say. It uses the counts up. */
export function rulesOf(counts: Counts): LearnedRule[] {
  const clientGroups = counts.clientGroups.all()
  const tenants = new Set(clientGroups.flatMap(({ members }) => [...members.names.tenant]))
  const shapes = shapesOf(counts)
  const conditionBuilder = new ConditionBuilder(clientGroups, shapes)
  let grants: Grant[] = shapes.map((shape) => ({ ...shape, ...conditionBuilder.of(shape) }))
  for (const ofTopic of groupsOf(grants, shapeKey)) shortenLists(ofTopic, counts.clients.count)
  // Every client has an id.
  for (const { condition } of grants) if (condition.id?.includes('*')) condition.id = undefined
  for (const field of ['id', 'tenant', 'username', 'tenant'] as const) grants = joinAcross(field, grants)
  for (const grant of grants) openToTenants(grant, tenants.size)
  grants = withoutCovered(grants).map((grant) => ({ ...grant, condition: simplified(grant.condition) }))
  return groupsOf(grants, conditionKey)
    .flatMap(rulesFor)
    .sort((a, b) => byText(conditionKey(a), conditionKey(b)) || byText(a.action, b.action))
}
