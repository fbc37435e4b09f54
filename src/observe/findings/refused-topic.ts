import { counted } from '../../runtime/text/quantities.ts'
import type { ClientEvent, EventClient, EventDenial, EventGrant, QoS } from '../events/types.ts'
import type { Detector } from './connections.ts'
import type { Description, Report } from './report.ts'
import { HOUR, Streak } from './streak.ts'
import { brief, isBrief, keyOf, quoted, refusalText, type Tables } from './table.ts'

const OF_ONE_TOPIC = 3
/** For a device whose topics hold a counter or a time. */
const OF_ANY_TOPICS = 10
const LONGEST_PAUSE = HOUR
const MOST_TOPICS = 8
const TOPICS_SHOWN = 3
/** Of a client's attributes and grants, as JSON. The rules are not asked about a client that has more. */
const LARGEST_IDENTITY = 4096

/** A request that the ACL refused. */
export interface RefusedRequest {
  action: 'publish' | 'subscribe'
  topic: string
  qos: QoS | undefined
  retain: boolean | undefined
  client: EventClient
  grants: EventGrant[] | undefined
}

/** What the rules say of it, as lines of evidence. */
export type AskRules = (request: RefusedRequest) => Promise<string[]>

interface Refused {
  count: number
  verb: string
  topic: string
  refusal: string
  by: string
  code: string
  request: RefusedRequest | undefined
}

interface Refusals {
  streak: Streak
  topics: Map<string, Refused>
  mostOfOne: number
}

const VERBS: Partial<Record<EventDenial['action'], string>> = {
  publish: 'publishing to',
  subscribe: 'subscribing to',
  will: 'setting a will on',
}

function adviceFor({ by, code }: Refused): string {
  if (code === 'bad-payload')
    return 'The topic is allowed, but the payload is not. Correct the payload, or the schema or hook that checks it.'
  if (by === 'acl')
    return 'Correct the topic on the device, or allow it in the ACL. `mproxy explain` tries a request against the rules.'
  if (by === 'broker') return 'Correct the topic on the device, or allow it in the broker’s own ACL.'
  return `Correct the device, or change what ${by} allows.`
}

async function describe({ streak, topics }: Refusals, askRules: AskRules | undefined): Promise<Description> {
  const shown = [...topics.values()].sort((a, b) => b.count - a.count).slice(0, TOPICS_SHOWN)
  const [first] = shown as [Refused]
  const evidence = [streak.describe('refused packet')]
  for (const { count, verb, topic, refusal, request } of shown) {
    evidence.push(`${counted(count, 'time')} ${verb} ${topic}: ${refusal}`)
    if (request && askRules) evidence.push(...(await askRules(request)))
  }
  return {
    summary: `The device keeps ${first.verb} ${first.topic}, which is refused`,
    evidence,
    advice: adviceFor(first),
  }
}

function requestOf(
  event: ClientEvent,
  denial: EventDenial,
  grants: EventGrant[] | undefined,
): RefusedRequest | undefined {
  const { by, action, topic = '' } = denial
  const { client } = event
  if (by !== 'acl' || !isBrief(topic) || JSON.stringify([client, grants]).length > LARGEST_IDENTITY) return undefined
  const message = event.type === 'publish' ? event : event.type === 'connect' ? event.will : undefined
  const filter = event.type === 'subscribe' ? event.filters.find((each) => each.filter === topic) : undefined
  const qos = (message ?? filter)?.qos
  return { action: action === 'subscribe' ? action : 'publish', topic, qos, retain: message?.retain, client, grants }
}

/** A "not now" is an outage, and a refusal in shadow mode lets the packet pass. */
const isOfTopic = ({ action, topic, shadow, code }: EventDenial): boolean =>
  action in VERBS && topic !== undefined && !shadow && code !== 'unavailable'

export function refusedTopic(report: Report, tables: Tables, askRules: AskRules | undefined): Detector {
  const devices = tables.create<Refusals>(() => 2)
  const grants = tables.create<EventGrant[]>()

  function count(refusals: Refusals, event: ClientEvent, denial: EventDenial): void {
    const { action, topic = '', by, rule, code } = denial
    const key = keyOf(action, topic, by, rule)
    let refused = refusals.topics.get(key)
    if (!refused) {
      if (refusals.topics.size === MOST_TOPICS) {
        // One that is used again and again must still find room among many that were used once.
        const [once] = [...refusals.topics].find(([, each]) => each.count === 1) ?? []
        if (once === undefined) return
        refusals.topics.delete(once)
      }
      const request = requestOf(event, denial, grants.get(event.client.connection))
      const texts = { topic: quoted(topic), refusal: refusalText(denial), by: brief(by), code: brief(code) }
      refused = { count: 0, verb: VERBS[action] as string, ...texts, request }
      refusals.topics.set(key, refused)
    }
    refusals.mostOfOne = Math.max(refusals.mostOfOne, ++refused.count)
  }

  return {
    event(event, { name, device }) {
      if (askRules && 'grants' in event && event.grants && JSON.stringify(event.grants).length <= LARGEST_IDENTITY) {
        grants.set(name, event.grants)
      }
      const denials = 'denials' in event ? event.denials?.filter(isOfTopic) : undefined
      if (!denials?.length) return
      const known = devices.get(device)
      const goesOn = known && !known.streak.endedBefore(event.time, LONGEST_PAUSE)
      const refusals = goesOn ? known : { streak: new Streak(), topics: new Map(), mostOfOne: 0 }
      devices.set(device, refusals)
      refusals.streak.add(event.time)
      for (const denial of denials.slice(0, MOST_TOPICS)) count(refusals, event, denial)
      if (refusals.mostOfOne < OF_ONE_TOPIC && refusals.streak.count < OF_ANY_TOPICS) return
      report.raise('refused-topic', device, event.client, refusals.streak, () => describe(refusals, askRules))
    },

    ended: ({ connection }) => void grants.delete(connection.name),
  }
}
