// A recording as what its clients asked of the policy, each request with what became of it.

import type {
  ClientEvent,
  EventClient,
  EventDenial,
  EventGrant,
  EventMessage,
  TapEvent,
} from '../../observe/events/types.ts'
import { splitShared } from '../../topics/shared.ts'
import type { QoS } from '../../wire/protocol.ts'
import { Resumptions } from './resumptions.ts'

export interface Request {
  action: 'connect' | 'publish' | 'will' | 'subscribe' | 'receive'
  client: EventClient
  time: number
  /** As the device has it, a filter with its `$share/GROUP/`. Empty for a connect. */
  topic: string
  qos: QoS
  message?: EventMessage
  /** Who refused it at the time: a hook's name, or `broker`. */
  refusedBy?: string | undefined
  /** It passed only because of shadow mode. */
  shadowed?: boolean
  /** Only a connect has them. */
  grants?: EventGrant[] | undefined
}

const REQUEST_WEIGHT = 600
const MOST_WAITING_WEIGHT = 4 * 2 ** 20
const CONNACK = 'connack'
const NONE: readonly Request[] = []

function withOutcome(request: Request, denials: EventDenial[] | undefined): Request {
  for (const { action, topic, by, shadow } of denials ?? []) {
    const aboutIt = action === request.action && (action !== 'subscribe' || topic === splitShared(request.topic).filter)
    if (!aboutIt && action !== 'connect') continue
    if (shadow) request.shadowed ||= aboutIt
    else request.refusedBy ??= by
  }
  return request
}

function requestsIn(event: ClientEvent): Request[] {
  const { client, time } = event
  const about = (action: Request['action'], message: EventMessage): Request => {
    return { action, client, time, topic: message.topic, qos: message.qos, message }
  }
  // A delivery from outside the client's prefix has no topic, and no rule is asked about it.
  if (event.type === 'publish')
    return event.topic === '' ? [] : [about(event.direction === 'up' ? 'publish' : 'receive', event)]
  const requests: Request[] = []
  if (event.type === 'connect' || event.type === 'present') {
    requests.push({ action: 'connect', client, time, topic: '', qos: 0, grants: event.grants })
    if (event.will) requests.push(about('will', event.will))
  }
  const filters = event.type === 'subscribe' ? event.filters : event.type === 'present' ? event.subscriptions : []
  for (const { filter, qos } of filters) requests.push({ action: 'subscribe', client, time, topic: filter, qos })
  return requests
}

const weightOf = ({ client, topic, message, grants }: Request): number =>
  REQUEST_WEIGHT +
  2 * (topic.length + client.id.length + (client.username?.length ?? 0) + (message?.payload.length ?? 0)) +
  (grants || client.attributes || message?.properties
    ? 4 * JSON.stringify([grants, client.attributes, message?.properties]).length
    : 0)

/**
 * The broker's refusal stands on its answer, so a request waits for that. Otherwise a stranger with a wrong password
 * would count as a client. What has waited longest is taken as accepted when there is no more room.
 */
class Waiting {
  /** By connection and answer, the oldest first. */
  readonly #requests = new Map<string, Request[]>()
  #weight = 0
  /** Whether an answer that is not in the recording was never given. */
  #whole: boolean

  constructor(whole: boolean) {
    this.#whole = whole
  }

  /** The requests whose outcome is known with this event. */
  take(event: TapEvent): readonly Request[] {
    if (event.type === 'gap') {
      this.#whole = false
      return NONE
    }
    const keyOf = (answer: string | number | undefined) => `${event.client.connection} ${answer}`
    switch (event.type) {
      case 'connack':
        return this.#release(keyOf(CONNACK), event.denials, event.code === 0 ? undefined : 'broker')
      case 'closed':
        return this.#release(keyOf(CONNACK), undefined, this.#whole ? 'broker' : undefined)
      case 'suback':
      case 'puback':
      case 'pubrec':
        return event.direction === 'down' ? this.#release(keyOf(event.packetId), event.denials) : NONE
      case 'present':
        return requestsIn(event)
      case 'connect':
      case 'subscribe':
      case 'publish': {
        const requests = requestsIn(event).map((request) => withOutcome(request, event.denials))
        if (event.outcome === 'dropped') return requests
        if (event.type === 'connect' || (this.#requests.size > 0 && this.#requests.has(keyOf(CONNACK))))
          return this.#hold(keyOf(CONNACK), requests)
        // Before MQTT 5, a broker has no way to say that it refuses a publish.
        const answered = event.type === 'subscribe' || (event.qos > 0 && event.client.version === 5)
        return answered && event.direction === 'up' ? this.#hold(keyOf(event.packetId), requests) : requests
      }
      default:
        return NONE
    }
  }

  rest(): Request[] {
    return [...this.#requests.values()].flat()
  }

  #hold(key: string, requests: Request[]): readonly Request[] {
    const held = this.#requests.get(key) ?? []
    this.#requests.set(key, held)
    for (const request of requests) {
      held.push(request)
      this.#weight += weightOf(request)
    }
    if (this.#weight <= MOST_WAITING_WEIGHT) return NONE
    const released: (readonly Request[])[] = []
    for (const oldest of this.#requests.keys()) {
      if (this.#weight <= MOST_WAITING_WEIGHT / 2) break
      released.push(this.#release(oldest, undefined))
    }
    return released.flat()
  }

  #release(key: string, denials: EventDenial[] | undefined, refusedBy?: string): readonly Request[] {
    const held = this.#requests.get(key)
    if (!held) return NONE
    this.#requests.delete(key)
    for (const request of held) {
      this.#weight -= weightOf(request)
      withOutcome(request, denials).refusedBy ??= refusedBy
    }
    return held
  }
}

export interface Events extends AsyncIterable<TapEvent> {
  header: { filter: object }
}

/**
 * Gives `visit` each request, in about the order they were made; and `ended` each connection, after its last. Returns
 * remarks on the requests that the recording cannot have.
 */
export async function eachRequest(
  events: Events,
  visit: (request: Request) => unknown,
  ended?: (connection: string) => void,
): Promise<string[]> {
  const resumptions = new Resumptions()
  const waiting = new Waiting(Object.keys(events.header.filter).length === 0)
  for await (const event of events) {
    resumptions.see(event)
    for (const request of waiting.take(event)) {
      const pending = visit(request)
      if (pending) await pending
    }
    if (event.type === 'closed') ended?.(event.client.connection)
  }
  for (const request of waiting.rest()) await visit(request)
  return resumptions.remarks
}
