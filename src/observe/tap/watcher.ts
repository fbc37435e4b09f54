import { Turn } from '../../runtime/turns.ts'
import type { Note, Trace } from '../../session/context.ts'
import type { Ending } from '../../session/ending.ts'
import type { Session } from '../../session/session.ts'
import { CONNECT, PUBLISH, packetName, SUBSCRIBE, UNSUBSCRIBE } from '../../wire/protocol.ts'
import type { EventDecoder } from '../decoders/decoder.ts'
import { LONGEST_PAYLOAD } from '../events/format.ts'
import { endsInRefusal, Selection } from '../events/selection.ts'
import type { ClientEvent, ClosedEvent, EventSelection, PacketEvent, PresentEvent, TapEvent } from '../events/types.ts'
import { readAttributes } from './attributes.ts'
import { connectionId, hasConnectionId } from './connection-id.ts'
import { costOf } from './event-cost.ts'
import { type Feed, LARGE } from './feed.ts'
import { printableJson } from './line-queue.ts'
import { Presenter } from './presenter.ts'
import {
  anonymousOf,
  identityOf,
  isNamedByToken,
  noteEvent,
  noteOf,
  packetEvent,
  presentEvent,
  typeOf,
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
  /** Adds `decoded` to the messages. */
  decoder?: EventDecoder | undefined
}

/** A connection's `client` as JSON, and what it was made from. */
interface Named {
  connection: string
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
  readonly #presenter: Presenter
  /** What events are made with. `grep` looks at whole payloads, which are cut afterwards. */
  readonly #maxPayload: number
  readonly #isWanted: (session: Session) => boolean
  readonly #names = new WeakMap<Session, Named>()
  /** The connections from before the watch whose `present` is still to be sent. */
  readonly #unannounced = new Set<Session>()

  /** Whether it tells of connections that end before a valid CONNECT, as history does. */
  #takesAnonymous = false
  /** Set once it takes no more events. */
  #ending = false

  constructor(feed: Feed, options: WatchOptions, onFault: (error: unknown) => void = () => feed.miss('fault')) {
    const { connection, grep } = options.filter
    const selection = new Selection(options.filter)
    const isConnection = connection === undefined ? () => true : hasConnectionId(connection)
    this.feed = feed
    this.#options = options
    this.#selection = selection
    this.#presenter = new Presenter(feed, { ...options, grep }, onFault)
    this.#maxPayload = grep === undefined ? options.maxPayload : LONGEST_PAYLOAD
    this.#isWanted = (session) =>
      !this.#ending &&
      (session.identified ? selection.takesClient(session.client) : this.#takesAnonymous) &&
      isConnection(session)
  }

  /** Shows the past first. Live events wait for it, so that none is lost or comes twice. */
  beginWith(past: Iterable<TapEvent | undefined>): void {
    this.#takesAnonymous = this.#selection.takesClient({ id: '' })
    this.#presenter.beginWith(past)
  }

  /** Tells of these connections at the watcher's pace. One that is active meanwhile is told of first. */
  async introduce(sessions: Iterable<Session>, onFault: (error: unknown) => void): Promise<void> {
    if (!this.#options.present || !this.#selection.takesType('present', false)) return
    // One that is still being authorized has its CONNECT event ahead of it.
    for (const session of sessions) if (session.phase.name !== 'authorizing') this.#unannounced.add(session)
    if (this.#presenter.pending) await this.#presenter.pending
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
      await this.#presenter.pending
      await this.feed.room()
      turn = new Turn()
    }
  }

  #present(session: Session): void {
    if (!this.#unannounced.delete(session) || !this.#isWanted(session)) return
    const event = presentEvent(session, Date.now(), this.#maxPayload)
    if (this.#selection.takesTopicsOf(event as PresentEvent) && this.#admits()) {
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
    if (selection.given.grep !== undefined && type !== PUBLISH && type !== CONNECT) return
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
    if (byOwnTopic && !this.#admits(size >= LARGE)) return
    const maxPayload = this.#maxPayload
    const event = shared?.get(maxPayload) ?? packetEvent(session, trace, Date.now(), maxPayload)
    shared?.set(maxPayload, event)
    if (!byOwnTopic && !(selection.takesTopicsOf(event) && this.#admits())) return
    const items = trace.denials.length + ('filters' in event ? event.filters.length : 0)
    const weight = cost === 'quick' ? 0 : size + (trace.deviceTopic?.length ?? 0) + items * ITEM_WEIGHT
    this.#send(session, event, weight, size >= LARGE)
  }

  note(session: Session, note: Note): void {
    this.#present(session)
    if (this.#takesWithoutTopic(session, 'note', false) && this.#admits())
      this.#send(session, noteEvent(note, Date.now()))
  }

  ended(session: Session, { cause, reason }: Ending, hint: string | undefined): void {
    this.#present(session)
    if (!this.#takesWithoutTopic(session, 'closed', endsInRefusal(cause))) return
    const event: Omit<ClosedEvent, 'client'> = {
      type: 'closed',
      time: Date.now(),
      cause,
      reason: noteOf(reason),
      hint: hint && noteOf(hint),
    }
    if (this.#admits()) this.#send(session, event)
  }

  #takesWithoutTopic(session: Session, type: string, refused: boolean): boolean {
    const selection = this.#selection
    const { topic, grep } = selection.given
    return topic === undefined && grep === undefined && this.#isWanted(session) && selection.takesType(type, refused)
  }

  /** With `grep` the feed is asked later, since only what matches counts against its rate. */
  #admits(isLarge = false): boolean {
    if (!this.#presenter.isFull) return this.#selection.given.grep !== undefined || this.feed.admits(isLarge)
    this.feed.miss('slow')
    return false
  }

  /** The connections that it has not been told of are a gap, like any other event that it missed. */
  end(reason: string): void {
    if (this.#ending) return
    const untold = [...this.#unannounced].filter(this.#isWanted).map(connectionId)
    this.#unannounced.clear()
    this.#ending = true
    const finish = (): void => {
      const missed = untold.filter((connection) => !this.#presenter.hasIntroduced(connection)).length
      if (missed > 0) this.feed.miss('slow', missed)
      this.feed.end(reason)
    }
    const { pending } = this.#presenter
    if (pending) void pending.then(finish)
    else finish()
  }

  /** An event with a `weight` is encoded in turns. */
  #send(session: Session, event: Pick<ClientEvent, 'type' | 'time'>, weight = 0, isLarge = false): void {
    const client = session.identified ? this.#named(session, event.type === 'connack') : unnamed(session)
    this.#presenter.show({ event, client, weight, isLarge })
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
    const named = {
      connection: client.connection,
      id,
      username,
      tenant,
      attributes,
      json,
      byToken: isNamedByToken(session.client),
    }
    this.#names.set(session, named)
    return named
  }
}

function unnamed(session: Session) {
  const client = anonymousOf(session)
  return { connection: client.connection, tenant: undefined, json: JSON.stringify(client), byToken: false }
}

const hasTopics = (type: number): boolean => type === CONNECT || type === SUBSCRIBE || type === UNSUBSCRIBE
