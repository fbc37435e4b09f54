import { z } from 'zod'
import type { Grant } from '../../chain/client.ts'
import { filterProblem } from '../../topics/validity.ts'
import type { QoS } from '../../wire/protocol.ts'
import { fitsInLevel } from '../acl/rule.ts'
import { textOf } from '../template.ts'

const ACTIONS = { publish: 'publish', pub: 'publish', subscribe: 'subscribe', sub: 'subscribe', all: 'all' } as const

const topic = z.string().refine((text) => !filterProblem(text.replace(/^eq /, '')), { error: 'not a topic filter' })

/** Zod describes every wrong item, which is slow for thousands of them, and only the first is shown. */
function listOf<Item extends z.ZodType>(item: Item) {
  return z.array(z.unknown()).transform((values, context) => {
    const items: z.output<Item>[] = []
    for (const value of values) {
      const parsed = item.safeParse(value)
      if (!parsed.success) {
        const { path = [], message = '' } = parsed.error.issues[0] ?? {}
        context.issues.push({ code: 'custom', input: value, path: [items.length, ...path], message })
        return z.NEVER
      }
      items.push(parsed.data)
    }
    return items
  })
}

const topics = listOf(topic).nullish()

const level = z.literal([0, 1, 2, '0', '1', '2']).transform((value) => Number(value) as QoS)

/** EMQX takes a level, a list of levels, or a text such as `0,1`. */
const qos = z.preprocess(
  (value) => (typeof value === 'string' ? value.split(',', 16).map((each) => each.trim()) : [value].flat()),
  listOf(level).refine((levels) => levels.length > 0, { error: 'expected at least one level' }),
)

const retain = z
  .literal([true, false, 1, 0, 'true', 'false', '1', '0', 'all'])
  .transform((value) => (value === 'all' ? undefined : ['true', '1'].includes(String(value))))

// Both forms are strict: a key that we do not know may be one that narrows the grant.
const objectForm = z.strictObject({ pub: topics, sub: topics, all: topics }).transform((lists): Grant[] => {
  const allows = (['pub', 'sub', 'all'] as const).flatMap((key): Grant[] => {
    const list = lists[key]
    return list?.length ? [{ permission: 'allow', action: ACTIONS[key], topics: list }] : []
  })
  return [...allows, { permission: 'deny', action: 'all' }]
})

/**
 * To EMQX, `retain` narrows only the publishing half of a rule, and a deny refuses subscriptions whatever it says. A grant
 * that denies with `retain` refuses publishes alone, so the other half becomes a grant of its own.
 */
function withSubscribeDenied(grant: Grant): Grant[] {
  if (grant.permission === 'allow' || grant.action === 'publish' || grant.retain === undefined) return [grant]
  const subscribing: Grant = { ...grant, action: 'subscribe', retain: undefined }
  return grant.action === 'all' ? [{ ...grant, action: 'publish' }, subscribing] : [subscribing]
}

const listForm = listOf(
  z
    .strictObject({
      permission: z.enum(['allow', 'deny']),
      action: z.enum(['publish', 'pub', 'subscribe', 'sub', 'all']),
      topic: topic.optional(),
      topics,
      qos: qos.nullish(),
      retain: retain.nullish(),
    })
    .refine((rule) => (rule.topic === undefined) !== !rule.topics, { error: 'expected either topic or topics' })
    .transform(
      (rule): Grant => ({
        permission: rule.permission,
        action: ACTIONS[rule.action],
        topics: rule.topic === undefined ? (rule.topics ?? []) : [rule.topic],
        qos: rule.qos ?? undefined,
        retain: rule.retain ?? undefined,
      }),
    ),
).transform((grants) => grants.flatMap(withSubscribeDenied))

/** Far more than a client needs, and few enough to validate without holding up the others. */
const MOST_RULES = 2000
const MOST_ENTRIES = 5000

/** Counts the rules, and the items of the lists in them. */
function entriesIn(acl: unknown): number {
  const itemsIn = (rule: unknown) =>
    typeof rule === 'object' && rule !== null
      ? Object.values(rule).reduce<number>((sum, value) => sum + (Array.isArray(value) ? value.length : 0), 0)
      : 0
  return Array.isArray(acl) ? acl.reduce((sum, rule) => sum + Math.max(itemsIn(rule), 1), 0) : itemsIn(acl)
}

export const SUPERUSER: Grant = Object.freeze({ permission: 'allow', action: 'all' })

const CLIENT_ATTRIBUTE = /\$\{client_attrs\.([^}$]{1,256})\}/g
const LONGEST_ATTRIBUTE = 256

/**
 * Fills in `${client_attrs.NAME}` from the answer that brought the grants, which may read nothing else. A value that would
 * not stay one plain level is left out, and the ACL then takes the variable as unset.
 */
function withAttributes(grant: Grant, attributes: object): Grant {
  const fill = (whole: string, name: string): string => {
    const value = Object.hasOwn(attributes, name) && textOf((attributes as Record<string, unknown>)[name])
    return value && value.length <= LONGEST_ATTRIBUTE && fitsInLevel(value) && !/[$\0]/.test(value) ? value : whole
  }
  const topics = grant.topics?.map((text) => {
    const filled = text.replace(CLIENT_ATTRIBUTE, fill)
    return text.startsWith('eq ') || filled.startsWith('eq ') ? text : filled
  })
  return topics ? { ...grant, topics } : grant
}

/** Reads an `acl` claim or field in either of EMQX's forms. `attributes` is the `client_attrs` that came with it. */
export function parseGrants(acl: unknown, attributes?: unknown): { grants?: Grant[]; problem?: string } {
  if (acl === undefined || acl === null) return {}
  if (Array.isArray(acl) && acl.length > MOST_RULES) return { problem: `acl has more than ${MOST_RULES} rules` }
  if (entriesIn(acl) > MOST_ENTRIES) return { problem: `acl has more than ${MOST_ENTRIES} entries` }
  const { data, error } = (Array.isArray(acl) ? listForm : objectForm).safeParse(acl)
  if (!data) return { problem: firstProblem(error, 'acl') }
  if (typeof attributes !== 'object' || attributes === null) return { grants: data }
  return { grants: data.map((grant) => withAttributes(grant, attributes)) }
}

export function firstProblem(error: z.ZodError | undefined, whole: string): string {
  const { path = [], message = '' } = error?.issues[0] ?? {}
  return `${[whole, ...path].join('.')} is malformed: ${message.slice(0, 200)}`
}
