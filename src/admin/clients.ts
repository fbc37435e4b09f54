// Who is connected.
import { Selection } from '../observe/events/selection.ts'
import { readAttributes } from '../observe/tap/attributes.ts'
import { grantsOf, identityOf, isNamedByToken, willOf, withoutAnyTokens } from '../observe/tap/session-events.ts'
import type { Session } from '../session/session.ts'
import type { Sessions } from '../session/sessions.ts'
import { splitShared } from '../topics/shared.ts'
import { LONGEST_FIELD } from '../wire/encode.ts'
import type { ClientDetail, ClientSort, ClientSubscription, ClientSummary } from './api-types.ts'
import { jsonList } from './json-list.ts'
import { type Paging, searchFor, selectPage } from './paging.ts'

export interface ClientQuery extends Paging {
  clientId?: string | undefined
  username?: string | undefined
  tenant?: string | undefined
  search?: string | undefined
  sort: ClientSort
}

export const SORT_KEYS: Record<ClientSort, (session: Session) => string | number> = {
  connectedAt: ({ acceptedAt }) => acceptedAt,
  lastActivity: ({ device }) => device.heardAt,
  id: ({ client }) => client.id,
  username: ({ client }) => client.username ?? '',
  tenant: ({ client }) => client.tenant ?? '',
  address: ({ peer }) => peer.address,
  subscriptions: ({ subscriptions }) => subscriptions.table.size,
  messages: ({ device, broker }) => device.messages + broker.messages,
  bytes: ({ device, broker }) => device.bytes + broker.bytes,
  refusals: ({ refusals }) => refusals,
}

const FILTERS_IN_SUMMARY = 10
const SUBSCRIPTIONS_IN_DETAIL = 1000
/** The list of a client's filters ends once it has this many characters. */
const FILTER_CHARACTERS = 65_536

function subscriptionsOf({ subscriptions, terms }: Session, most: number): ClientSubscription[] {
  const found: ClientSubscription[] = []
  let characters = 0
  for (const [text, { filter, qos, granted }] of subscriptions.table) {
    const atBroker = splitShared(text).lead + terms.prefix + filter
    found.push({ filter: text, qos, brokerFilter: atBroker === text ? undefined : atBroker, granted })
    characters += atBroker.length
    if (found.length === most || characters >= FILTER_CHARACTERS) break
  }
  return found
}

const shown = <Value>({ client }: Session, value: Value): Value =>
  isNamedByToken(client) ? withoutAnyTokens(value) : value

export function summaryOf(session: Session): ClientSummary {
  const { device, broker, phase } = session
  return {
    ...identityOf(session),
    state: phase.name === 'open' || phase.name === 'closed' ? 'connected' : 'connecting',
    connectedAt: session.acceptedAt,
    lastActivity: device.heardAt,
    subscriptionCount: session.subscriptions.table.size,
    filters: shown(
      session,
      subscriptionsOf(session, FILTERS_IN_SUMMARY).map(({ filter }) => filter),
    ),
    messages: { up: device.messages, down: broker.messages },
    bytes: { up: device.bytes, down: broker.bytes },
    refusals: session.refusals,
  }
}

/** `attributeNames` are those whose values may be shown. */
export function detailOf(session: Session, attributeNames: string[]): ClientDetail {
  const { client, peer, terms } = session
  const { certificate } = peer
  return shown(session, {
    ...summaryOf(session),
    listener: peer.listener,
    cleanStart: client.cleanStart,
    keepAlive: terms.keepAlive,
    expiresAt: client.expiresAt,
    prefix: terms.prefix || undefined,
    subscriptions: subscriptionsOf(session, SUBSCRIPTIONS_IN_DETAIL),
    will: willOf(session, LONGEST_FIELD),
    grants: grantsOf(client),
    attributes: readAttributes(client, attributeNames),
    withheldAttributes: Object.keys(client.attributes).filter((name) => !attributeNames.includes(name)),
    certificate: certificate && {
      subject: certificate.subject,
      fingerprint256: certificate.fingerprint256,
      validTo: certificate.validTo?.getTime(),
    },
  })
}

/** A ClientPage as pieces of JSON. No step of it keeps the proxy from its devices for long, however many there are. */
export async function* listClients(sessions: Pick<Sessions, 'identified'>, query: ClientQuery): AsyncGenerator<string> {
  const selection = new Selection(query)
  const isFound = searchFor(query.search)
  const fits = ({ client, peer }: Session): boolean =>
    selection.takesClient(client) && isFound(client.id, client.username, client.tenant, peer.address)
  const { total, page } = await selectPage(sessions.identified(), fits, SORT_KEYS[query.sort], query)
  yield* jsonList({ total, offset: query.offset }, 'clients', page, summaryOf)
}
