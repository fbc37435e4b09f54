import { Turn } from '../../runtime/turns.ts'
import type { Trace } from '../../session/context.ts'
import type { Ending } from '../../session/ending.ts'
import type { Session } from '../../session/session.ts'
import { CONNECT, PUBLISH, packetName, SUBSCRIBE, UNSUBSCRIBE } from '../../wire/protocol.ts'
import { endsInRefusal, Selection } from '../events/selection.ts'
import type { ClientEvent, ClosedEvent, EventSelection, PacketEvent, PresentEvent } from '../events/types.ts'
import { readAttributes } from './attributes.ts'
import { hasConnectionId } from './connection-id.ts'
import { costOf } from './event-cost.ts'
import { type Feed, LARGE } from './feed.ts'
import { jsonPieces } from './json-pieces.ts'
import { printableJson } from './line-queue.ts'
import {
  identityOf,
  isNamedByToken,
  noteOf,
  packetEvent,
  presentEvent,
  typeOf,
  withoutAnyTokens,
} from './session-events.ts'

export interface WatchOptions {
  filter: EventSelection
  attributes: string[]
  /** Whether to tell of the connections that are there already. */
  present: boolean
  maxPayload: number
  maxRate: number | undefined
  /** Gives a copy of an event without what this watcher may not read. */
  redact?: (<Event extends object>(event: Event) => Event) | undefined
}

/** A connection's `client` as JSON, and what it was made from. */
interface Named {
  id: string
  username: string | undefined
  tenant: string | undefined
  attributes: object
  json: string
  byToken: boolean
}

/** The events of one packet, by `maxPayload`, so that watchers share the work of decoding it. */
export type PacketEvents = Map<number, PacketEvent>

const SLICE = 200
/** About the bytes that a filter or a denial takes as an object. */
const ITEM_WEIGHT = 128

/** One watcher's view of the traffic: it picks the events that are wanted, and puts them in its feed. */
export class Watcher {
  readonly feed: Feed
  readonly #options: WatchOptions
  readonly #selection: Selection
  readonly #isWanted: (session: Session) => boolean
  readonly #names = new WeakMap<Session, Named>()
  /** The connections from before the watch whose `present` is still to be sent. */
  readonly #unannounced = new Set<Session>()

  constructor(feed: Feed, options: WatchOptions) {
    const { connection } = options.filter
    const selection = new Selection(options.filter)
    const isConnection = connection === undefined ? () => true : hasConnectionId(connection)
    this.feed = feed
    this.#options = options
    this.#selection = selection
    this.#isWanted = (session) => session.identified && selection.takesClient(session.client) && isConnection(session)
  }

  /** Tells of these connections at the watcher's pace. One that is active meanwhile is told of first. */
  async introduce(sessions: Iterable<Session>, onFault: (error: unknown) => void): Promise<void> {
    if (!this.#options.present || !this.#selection.takesType('present', false)) return
    // One that is still being authorized has its CONNECT event ahead of it.
    for (const session of sessions) if (session.phase.name !== 'authorizing') this.#unannounced.add(session)
    let handled = 0
    let turn = new Turn()
    for (const session of this.#unannounced) {
      if (this.feed.ended) return
      try {
        this.#present(session)
      } catch (error) {
        onFault(error)
      }
      if (++handled % SLICE !== 0 && !turn.over && session.subscriptions.table.size <= SLICE) continue
      await this.feed.room()
      turn = new Turn()
    }
  }

  #present(session: Session): void {
    if (!this.#unannounced.delete(session) || !this.#isWanted(session)) return
    const event = presentEvent(session, Date.now(), this.#options.maxPayload)
    if (this.#selection.takesTopicsOf(event as PresentEvent) && this.feed.admits()) {
      const weight = event.subscriptions.reduce((sum, { filter }) => sum + filter.length + ITEM_WEIGHT, 0)
      this.#send(
        session,
        event,
        event.will || weight > SLICE * ITEM_WEIGHT ? weight + (session.will?.view.size ?? 0) : 0,
      )
    }
  }

  packet(session: Session, trace: Trace, shared: PacketEvents | undefined): void {
    if (!this.#isWanted(session)) return
    if (this.#unannounced.size > 0) this.#present(session)
    const selection = this.#selection
    const type = typeOf(trace)
    if (!selection.takesType(packetName(type), trace.denials.length > 0)) return
    const byOwnTopic = type === PUBLISH || selection.given.topic === undefined
    const mayBeWanted = byOwnTopic
      ? selection.takesTopic(trace.deviceTopic) || selection.takesTopic(trace.brokerTopic)
      : hasTopics(type) || trace.denials.length > 0
    if (!mayBeWanted) return
    const cost = costOf(trace, session.client.version)
    if (cost === 'excessive') {
      this.feed.miss('size')
      return
    }
    const size = Math.max(trace.received?.length ?? 0, trace.sent?.length ?? 0)
    if (byOwnTopic && !this.feed.admits(size >= LARGE)) return
    const { maxPayload } = this.#options
    const event = shared?.get(maxPayload) ?? packetEvent(session, trace, Date.now(), maxPayload)
    shared?.set(maxPayload, event)
    if (!byOwnTopic && !(selection.takesTopicsOf(event) && this.feed.admits())) return
    const items = trace.denials.length + ('filters' in event ? event.filters.length : 0)
    const weight = cost === 'quick' ? 0 : size + (trace.deviceTopic?.length ?? 0) + items * ITEM_WEIGHT
    this.#send(session, event, weight, size >= LARGE)
  }

  ended(session: Session, { cause, reason }: Ending, hint: string | undefined): void {
    this.#present(session)
    const selection = this.#selection
    if (!this.#isWanted(session) || !selection.takesTopic(undefined)) return
    if (!selection.takesType('closed', endsInRefusal(cause))) return
    const event: Omit<ClosedEvent, 'client'> = {
      type: 'closed',
      time: Date.now(),
      cause,
      reason: noteOf(reason),
      hint: hint && noteOf(hint),
    }
    if (this.feed.admits()) this.#send(session, event)
  }

  /** The connections that it has not been told of are a gap, like any other event that it missed. */
  end(reason: string): void {
    const untold = [...this.#unannounced].filter(this.#isWanted).length
    this.#unannounced.clear()
    if (untold > 0) this.feed.miss('slow', untold)
    this.feed.end(reason)
  }

  /** An event with a `weight` is encoded in turns. */
  #send(session: Session, given: Pick<ClientEvent, 'type' | 'time'>, weight = 0, isLarge = false): void {
    const { json, byToken } = this.#named(session, given.type === 'connack')
    const readable = this.#options.redact?.(given) ?? given
    const event = byToken ? withoutAnyTokens(readable) : readable
    if (weight === 0) this.feed.send(`${JSON.stringify(event).slice(0, -1)},"client":${json}}`)
    else this.feed.sendInTurns(linePieces(event, json), weight + json.length, isLarge)
  }

  #named(session: Session, afresh: boolean): Named {
    const { id, username, tenant, attributes } = session.client
    const known = afresh ? undefined : this.#names.get(session)
    if (known?.id === id && known.username === username && known.tenant === tenant && known.attributes === attributes) {
      return known
    }
    const client = identityOf(session)
    if (this.#options.attributes.length > 0)
      client.attributes = readAttributes(session.client, this.#options.attributes)
    const json = printableJson(JSON.stringify(client))
    const named = { id, username, tenant, attributes, json, byToken: isNamedByToken(session.client) }
    this.#names.set(session, named)
    return named
  }
}

function* linePieces(event: object, clientJson: string): Generator<string> {
  // Each piece goes out when the next is there, since the last is the closing brace.
  let held = ''
  for (const piece of jsonPieces(event)) {
    yield held
    held = piece
  }
  yield `,"client":${clientJson}}`
}

const hasTopics = (type: number): boolean => type === CONNECT || type === SUBSCRIBE || type === UNSUBSCRIBE
