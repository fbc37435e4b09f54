import type { Trace } from '../../session/context.ts'
import type { Ending } from '../../session/ending.ts'
import type { Session } from '../../session/session.ts'
import { CONNECT, PUBLISH, packetName, SUBSCRIBE, UNSUBSCRIBE } from '../../wire/protocol.ts'
import type { ClientEvent, ClosedEvent, EventSelection, PresentEvent } from '../events.ts'
import { endsInRefusal, Selection } from '../selection.ts'
import { readAttributes } from './attributes.ts'
import { hasConnectionId } from './connection-id.ts'
import { type Feed, LARGE } from './feed.ts'
import { identityOf, packetEvent, presentEvent, typeOf } from './session-events.ts'

export interface WatchOptions {
  filter: EventSelection
  attributes: string[]
  /** Whether to tell of the connections that are there already. */
  present: boolean
  maxPayload: number
  maxRate: number | undefined
}

/** A connection's `client` as JSON, and what it was made from. */
interface Named {
  id: string
  username: string | undefined
  tenant: string | undefined
  attributes: object
  json: string
}

const SLICE = 200

/** One watcher's view of the traffic: it picks the events that are wanted, and puts them in its feed. */
export class Watcher {
  readonly feed: Feed
  readonly #options: WatchOptions
  readonly #selection: Selection
  readonly #isWanted: (session: Session) => boolean
  readonly #names = new WeakMap<Session, Named>()
  /** The connections from before the watch whose `present` is still to be sent. */
  readonly #strangers = new Set<Session>()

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
    for (const session of sessions) if (session.phase.name !== 'authorizing') this.#strangers.add(session)
    let handled = 0
    for (const session of this.#strangers) {
      if (this.feed.ended) return
      try {
        this.#present(session)
      } catch (error) {
        onFault(error)
      }
      if (++handled % SLICE === 0 || session.subscriptions.table.size > SLICE) await this.feed.room()
    }
  }

  #present(session: Session): void {
    if (!this.#strangers.delete(session) || !this.#isWanted(session)) return
    const event = presentEvent(session, Date.now(), this.#options.maxPayload)
    if (this.#selection.takesTopicsOf(event as PresentEvent) && this.feed.admits()) this.#send(session, event)
  }

  packet(session: Session, trace: Trace): void {
    if (!this.#isWanted(session)) return
    if (this.#strangers.size > 0) this.#present(session)
    const selection = this.#selection
    const type = typeOf(trace)
    if (!selection.takesType(packetName(type), trace.denials.length > 0)) return
    const make = () => packetEvent(session, trace, Date.now(), this.#options.maxPayload)
    if (type === PUBLISH || selection.given.topic === undefined) {
      const wanted = selection.takesTopic(trace.deviceTopic) || selection.takesTopic(trace.brokerTopic)
      const isLarge = Math.max(trace.received?.length ?? 0, trace.sent?.length ?? 0) >= LARGE
      if (wanted && this.feed.admits(isLarge)) this.#send(session, make(), isLarge)
    } else if (hasTopics(type) || trace.denials.length > 0) {
      const event = make()
      if (selection.takesTopicsOf(event) && this.feed.admits()) this.#send(session, event)
    }
  }

  ended(session: Session, { cause, reason }: Ending, hint: string | undefined): void {
    this.#present(session)
    const selection = this.#selection
    if (!this.#isWanted(session) || !selection.takesTopic(undefined)) return
    if (!selection.takesType('closed', endsInRefusal(cause))) return
    const event: Omit<ClosedEvent, 'client'> = { type: 'closed', time: Date.now(), cause, reason, hint }
    if (this.feed.admits()) this.#send(session, event)
  }

  /** The connections that it has not been told of are a gap, like any other event that it missed. */
  end(reason: string): void {
    const untold = [...this.#strangers].filter(this.#isWanted).length
    this.#strangers.clear()
    if (untold > 0) this.feed.miss('slow', untold)
    this.feed.end(reason)
  }

  #send(session: Session, event: Pick<ClientEvent, 'type' | 'time'>, isLarge = false): void {
    const client = this.#clientJson(session, event.type === 'connack')
    this.feed.send(`${JSON.stringify(event).slice(0, -1)},"client":${client}}`, isLarge)
  }

  #clientJson(session: Session, afresh: boolean): string {
    const { id, username, tenant, attributes } = session.client
    const known = afresh ? undefined : this.#names.get(session)
    if (known?.id === id && known.username === username && known.tenant === tenant && known.attributes === attributes) {
      return known.json
    }
    const client = identityOf(session)
    if (this.#options.attributes.length > 0)
      client.attributes = readAttributes(session.client, this.#options.attributes)
    const json = JSON.stringify(client)
    this.#names.set(session, { id, username, tenant, attributes, json })
    return json
  }
}

const hasTopics = (type: number): boolean => type === CONNECT || type === SUBSCRIBE || type === UNSUBSCRIBE
