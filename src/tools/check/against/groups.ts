import { splitShared } from '../../../topics/shared.ts'
import { clientHash, Distinct } from '../../learn/distinct.ts'
import { byText, detached, hasDigit, templateLevel, type Who } from '../../learn/names.ts'
import type { Request } from '../../learn/requests.ts'
import type { Verdict } from './judge.ts'

/** Requests that would be refused for one reason, on topics of one form. */
export interface Group extends Omit<Verdict, 'connects'> {
  action: Request['action']
  /** Undefined for a connect, and for a group that takes all topics because there is no room for more. */
  topics: string | undefined
  count: number
  clients: Distinct
  /** The first few. */
  someClients: Who[]
  example: { time: number; topic: string | undefined; client: Who }
}

const MOST_GROUPS = 500
const CLIENTS_COUNTED = 1024
const CLIENTS_NAMED = 3
const LONGEST_TEXT = 256

const short = (text: string): string =>
  text.length > LONGEST_TEXT ? `${detached(text.slice(0, LONGEST_TEXT))}…` : text

const whoOf = ({ id, username, tenant }: Who): Who => ({
  id: short(id),
  username: username && short(username),
  tenant: tenant && short(tenant),
})

/** The topic with variables for the client's own names, and `+` for any other level with a number. */
function formOf({ action, topic, client }: Request): string {
  const lead = action === 'subscribe' ? splitShared(topic).lead : ''
  const levels = topic.slice(lead.length, lead.length + LONGEST_TEXT + 1).split('/')
  const form = levels.map((level) => templateLevel(level, client)).map((level) => (hasDigit(level) ? '+' : level))
  return short(lead + form.join('/'))
}

export class Groups {
  readonly #groups = new Map<string, Group & { form: string | undefined }>()

  add(request: Request, { connects, by, rule, place, reason }: Verdict): void {
    const { client, time } = request
    const action = connects ? request.action : 'connect'
    // A schema's reason, or a tenant's, quotes the client, and would make a group of each.
    const cause = JSON.stringify([action, by, rule, by === 'acl' && reason])
    const topic = connects ? short(request.topic) : undefined
    let form = connects ? formOf(request) : undefined
    if (this.#groups.size >= MOST_GROUPS && !this.#groups.has(cause + form)) form = undefined
    let group = this.#groups.get(cause + form)
    if (!group) {
      const example = { time, topic, client: whoOf(client) }
      const counts = { count: 0, clients: new Distinct(CLIENTS_COUNTED), someClients: [] }
      group = { action, form, topics: form && topic, by, rule, place, reason: short(reason), example, ...counts }
      this.#groups.set(cause + form, group)
    }
    // While it is all one topic, that says more than its form.
    if (topic !== group.example.topic) group.topics = form
    const known = group.clients.count
    group.count++
    group.clients.add(clientHash(client))
    if (group.clients.count > known && group.someClients.length < CLIENTS_NAMED) group.someClients.push(whoOf(client))
  }

  /** The largest first. */
  sorted(): Group[] {
    return [...this.#groups.values()].sort((a, b) => b.count - a.count || byText(a.topics ?? '', b.topics ?? ''))
  }
}
