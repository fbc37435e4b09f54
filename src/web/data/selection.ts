// The tap's filters, for events that the page already has. The proxy's own need Node; a test holds the two together.
import { bytesOfBase64, hasString } from '../../observe/events/payload-text.ts'
import type { ClientEvent, EventMessage, EventSelection, TapEvent } from '../../observe/events/types.ts'
import { overlaps } from '../../topics/containment.ts'
import type { Parameters } from './route.ts'

export const withoutGroup = (filter: string): string => filter.replace(/^\$(share\/[^/]+|queue)\//, '')

export const hasMisplacedWildcard = (filter: string): boolean => /[^/][+#]|\+[^/]|#./su.test(filter)

export function selectionOf(parameters: Parameters): EventSelection {
  const { topic, clientId, username, tenant, connection, grep, types, denied } = parameters
  const texts = Object.entries({ topic, clientId, username, tenant, connection, grep }).filter(([, value]) => value)
  return {
    ...Object.fromEntries(texts),
    ...(types && { types: types.split(',') }),
    ...(denied === 'true' && { denied: true }),
  }
}

function fitsPattern(pattern: string | undefined, value: string | undefined): boolean {
  if (pattern === undefined) return true
  const [first = '', ...middle] = pattern.split('*')
  const last = middle.pop()
  if (last === undefined || value === undefined) return value === pattern
  if (!value.startsWith(first)) return false
  let at = first.length
  for (const piece of middle) {
    const found = value.indexOf(piece, at)
    if (found === -1) return false
    at = found + piece.length
  }
  return value.slice(at).endsWith(last)
}

function messagesOf(event: ClientEvent): Partial<EventMessage>[] {
  if (event.type === 'publish') return event.broker ? [event, event.broker] : [event]
  return event.type === 'connect' ? [event.will, event.broker?.will].filter((will) => will != null) : []
}

function topicsOf(event: ClientEvent): (string | undefined)[] {
  if (event.type === 'publish' || event.type === 'connect') return messagesOf(event).map(({ topic }) => topic)
  if (event.type === 'subscribe' || event.type === 'unsubscribe') {
    return [...event.filters, ...(event.broker?.filters ?? [])].map(({ filter }) => withoutGroup(filter))
  }
  return ('denials' in event && event.denials?.map(({ topic }) => topic)) || []
}

function hasText({ payload = '', encoding, decoded }: Partial<EventMessage>, text: string): boolean {
  if ((encoding ? new TextDecoder().decode(bytesOfBase64(payload)) : payload).includes(text)) return true
  return (
    !!decoded && 'value' in decoded && (JSON.stringify(decoded.value).includes(text) || hasString(decoded.value, text))
  )
}

const isRefusal = (event: ClientEvent): boolean =>
  event.type === 'closed' ? event.cause === 'protocol' : 'denials' in event && Boolean(event.denials?.length)

/** A gap is kept unless it is known to be another client's, since what it stands for may have fitted. */
export function isSelected(event: TapEvent, selection: EventSelection): boolean {
  const { topic, clientId, username, tenant, connection, denied, types, grep } = selection
  if (event.type === 'gap') return event.clientId === undefined || fitsPattern(clientId, event.clientId)
  const { client } = event
  return (
    fitsPattern(clientId, client.id) &&
    fitsPattern(username, client.username) &&
    fitsPattern(tenant, client.tenant) &&
    (connection === undefined || connection === client.connection) &&
    (!denied || isRefusal(event)) &&
    (types?.includes(event.type) ?? true) &&
    (topic === undefined || topicsOf(event).some((each) => each && overlaps(topic, each))) &&
    (grep === undefined || messagesOf(event).some((message) => hasText(message, grep)))
  )
}
