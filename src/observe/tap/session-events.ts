// What happens in a session, as events. They lack `client`, which the watcher adds as text that it keeps.
import type { ClientRecord } from '../../chain/client-record.ts'
import type { Denial } from '../../chain/refusal.ts'
import { withoutTokens } from '../../runtime/text/credentials.ts'
import type { Note, Trace } from '../../session/context.ts'
import type { Session } from '../../session/session.ts'
import { CONNECT, PUBLISH, packetName } from '../../wire/protocol.ts'
import type { PublishView } from '../../wire/publish.ts'
import { encodePayload } from '../events/payload.ts'
import { grantsSchema } from '../events/schema.ts'
import type {
  EventClient,
  EventDenial,
  EventGrant,
  EventMessage,
  NoteEvent,
  PacketEvent,
  PresentEvent,
} from '../events/types.ts'
import { connectionId } from './connection-id.ts'
import { controlFields, messageOf, propertiesOf, viewOf, willFields } from './packet-fields.ts'

export const typeOf = ({ received, sent }: Trace): number => ((received ?? sent)?.[0] ?? 0) >> 4

export function identityOf(session: Session): EventClient {
  const { id, username, tenant, version } = session.client
  const { address, port } = session.peer
  return {
    connection: connectionId(session),
    id: withoutTokens(id),
    username: withoutTokens(username),
    tenant,
    version,
    address,
    port,
  }
}

/** For a connection without a valid CONNECT. */
export function anonymousOf(session: Session): EventClient {
  const { address, port } = session.peer
  return { connection: connectionId(session), id: '', version: session.version, address, port }
}

export const isNamedByToken = ({ id, username }: ClientRecord): boolean =>
  withoutTokens(id) !== id || withoutTokens(username) !== username

/** For a client that is named by a JWT, which rules and hooks may have copied into its topics and properties. */
export function withoutAnyTokens<Value>(value: Value): Value {
  if (typeof value === 'string') return withoutTokens(value)
  if (typeof value !== 'object' || value === null) return value
  if (Array.isArray(value)) return value.map(withoutAnyTokens) as Value
  const copy = { ...value }
  for (const key in copy) if (key !== 'payload') copy[key] = withoutAnyTokens(copy[key])
  return copy
}

/** A hook may have written anything there. */
export const grantsOf = ({ grants }: ClientRecord): EventGrant[] | undefined =>
  grants && grantsSchema.safeParse(grants).data

export const willOf = ({ will, client }: Session, maxPayload: number): EventMessage | undefined =>
  will && willFields(will.view, client, maxPayload)

const LONGEST_NOTE = 2048

/** It may quote the device, once for each filter of a SUBSCRIBE. */
export const noteOf = (text: string): string =>
  text.length > LONGEST_NOTE ? `${withoutTokens(text.slice(0, LONGEST_NOTE))}…` : withoutTokens(text)

export function noteEvent({ code, detail }: Note, time: number): Omit<NoteEvent, 'client'> {
  return { type: 'note', time, code, detail: noteOf(detail) }
}

const optionalText = (value: unknown): string | undefined => (value == null ? undefined : noteOf(String(value)))

function denialOf({ action, topic, by, rule, reason, detail, code, shadow }: Denial): EventDenial {
  const notes = { rule: optionalText(rule), reason: noteOf(reason), detail: optionalText(detail) }
  return { action, topic, by, ...notes, code, shadow: shadow || undefined }
}

function outcomeOf({ received, sent }: Trace): PacketEvent['outcome'] {
  if (!received) return 'made'
  if (!sent) return 'dropped'
  return received === sent ? 'passed' : 'changed'
}

function messageDifference(near: PublishView, far: PublishView, maxPayload: number): Partial<EventMessage> {
  return {
    retain: far.retain === near.retain ? undefined : far.retain,
    ...(far.payload.equals(near.payload) ? undefined : encodePayload(far.payload, maxPayload)),
    properties: far.properties.bytes.equals(near.properties.bytes) ? undefined : (propertiesOf(far.properties) ?? {}),
  }
}

// Both come from the same code, so their keys are in the same order. This is quicker than a deep comparison.
const isSame = (a: unknown, b: unknown): boolean => a === b || JSON.stringify(a) === JSON.stringify(b)

function controlDifference(near: object, far: object): object {
  const differing = Object.entries(far).filter(([key, value]) => !isSame(value, Reflect.get(near, key)))
  return Object.fromEntries(differing.map(([key, value]) => [key, value ?? (key === 'will' ? null : {})]))
}

export function packetEvent({ client }: Session, trace: Trace, time: number, maxPayload: number): PacketEvent {
  const { direction, received, sent, deviceTopic = '', brokerTopic, denials } = trace
  const type = typeOf(trace)
  const outcome = outcomeOf(trace)
  // A packet that only one side has seen is shown as that side had it.
  const near = (direction === 'up' ? (received ?? sent) : (sent ?? received)) as Buffer
  const far = outcome === 'changed' ? (direction === 'up' ? sent : received) : undefined
  const event: Record<string, unknown> = { type: packetName(type), time, direction, outcome, size: near.length }
  if (type === PUBLISH) {
    const view = viewOf(near, client.version)
    const topic = brokerTopic === deviceTopic ? undefined : brokerTopic
    Object.assign(event, messageOf(view, maxPayload))
    event.topic = deviceTopic
    event.packetId = view.id || undefined
    event.dup = view.dup || undefined
    if (far) event.broker = { topic, ...messageDifference(view, viewOf(far, client.version), maxPayload) }
    else if (topic) event.broker = { topic }
  } else {
    const fields = controlFields(near, client, maxPayload)
    Object.assign(event, fields)
    if (far) event.broker = controlDifference(fields, controlFields(far, client, maxPayload))
    if (type === CONNECT) event.grants = grantsOf(client)
  }
  if (denials.length > 0) event.denials = denials.map(denialOf)
  return event as unknown as PacketEvent
}

export function presentEvent(session: Session, time: number, maxPayload: number): Omit<PresentEvent, 'client'> {
  const { client, subscriptions, acceptedAt, terms } = session
  return {
    type: 'present',
    time,
    connectedAt: acceptedAt,
    cleanStart: client.cleanStart,
    keepAlive: client.keepAlive,
    sessionPresent: terms.sessionPresent || undefined,
    subscriptions: Array.from(subscriptions.table, ([filter, { qos }]) => ({ filter, qos })),
    will: willOf(session, maxPayload),
    grants: grantsOf(client),
  }
}
