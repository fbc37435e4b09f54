import { FilterIndex } from '../../topics/filter-index.ts'
import { splitShared } from '../../topics/shared.ts'
import { Cursor } from '../../wire/cursor.ts'
import { EMPTY, uint } from '../../wire/encode.ts'
import type { Frame } from '../../wire/framer.ts'
import type { Outlet } from '../../wire/outlet.ts'
import { Properties, Property } from '../../wire/properties.ts'
import { protocolError, Reason, SUBACK, SUBSCRIBE, UNSUBACK } from '../../wire/protocol.ts'
import {
  encodeFilterAnswer,
  type RequestedFilter,
  readFilterAnswer,
  rewriteFilterRequest,
  scanFilterRequest,
} from '../../wire/subscribe.ts'
import { NO_SUBSCRIPTION_EXISTED, Unavailable } from './codes.ts'
import type { Terms } from './terms.ts'

const QOS = 0x03
const NO_LOCAL = 0x04
const Retained = { always: 0, ifNew: 1, never: 2 }

/** Beyond this, the table is given up, and Retain Handling with it. */
const MOST_WEIGHT = 2 * 2 ** 20
const LEVEL_WEIGHT = 128
const weightOf = (filter: string): number => filter.length + filter.split('/').length * LEVEL_WEIGHT

/** A packet may hold tens of thousands, which would keep other connections waiting. */
export const FILTERS_PER_TURN = 500

const REFUSALS: Record<number, string> = {
  [Unavailable.option]: 'the broker speaks MQTT 3.1.1, which lacks the option No Local',
  [Unavailable.sharedSubscriptions]: 'the broker speaks MQTT 3.1.1, which lacks shared subscriptions',
  [Unavailable.subscriptionIdentifiers]: 'the broker speaks MQTT 3.1.1, which lacks subscription identifiers',
}

interface Entry {
  readonly filter: string
  /** As last asked for, and the broker's answer to that. */
  qos: number
  granted: number | undefined
  /** Whether the broker has ever granted it. */
  established: boolean
  unanswered: number
  wantsRetained: boolean
}

interface Request {
  /** Of its answer. */
  readonly type: number
  readonly id: number
  readonly codes: Uint8Array
  /** For each filter that went to the broker: the places of its code, and its entry. */
  readonly sent: { places: number[]; entries: Entry[] }[]
}

/**
 * One client's SUBSCRIBE and UNSUBSCRIBE packets, and the filters that it has on this connection. The session bounds how
 * many requests await their answer.
 */
export class Subscriptions {
  readonly #terms: Terms
  readonly #toClient: Outlet
  readonly #toBroker: Outlet
  readonly #requests: Request[] = []
  #table: Map<string, Entry> | undefined = new Map()
  /** Only once some subscription wants no retained messages. */
  #index: { filters: FilterIndex<Entry>; removers: Map<Entry, () => void> } | undefined
  #weight = 0
  /** A resumed session has subscriptions that the table lacks. */
  readonly #resumed: boolean

  constructor(terms: Terms, resumed: boolean, toClient: Outlet, toBroker: Outlet) {
    this.#terms = terms
    this.#resumed = resumed
    this.#toClient = toClient
    this.#toBroker = toBroker
  }

  /** A 3.1.1 broker sets the retain flag only in answer to a SUBSCRIBE, but does not say to which. */
  wantsRetained(topic: string): boolean {
    const matching = this.#index?.filters.match(topic) ?? []
    return matching.length === 0 || matching.some((entry) => entry.wantsRetained)
  }

  /** Yields where other connections should have a turn, as `unsubscribe` does. */
  *subscribe(frame: Frame): Generator<void> {
    const { first, id, filters } = scanFilterRequest(frame, 5, Number.POSITIVE_INFINITY)
    const properties = Properties.read(new Cursor(frame.buffer, frame.body + 2, frame.end), SUBSCRIBE)
    const identified = properties.has(Property.subscriptionIdentifier)
    const codes: number[] = []
    // Aedes gives a filter that occurs twice only one code, so each is sent once, as it was last asked for.
    const passed = new Map<string, RequestedFilter & Request['sent'][number]>()
    for (const { text, options = 0 } of filters) {
      const place = codes.push(Reason.unspecified) - 1
      if (codes.length % FILTERS_PER_TURN === 0) yield
      const qos = Math.min(options & QOS, this.#terms.subscriptionQoS)
      const handling = options >> 4
      const code = refusalOf(text, options, identified) ?? this.#standing(text, qos, handling)
      if (code !== undefined) {
        codes[place] = code
        continue
      }
      const item = passed.get(text) ?? { text, options: qos, places: [], entries: [] }
      const entry = this.#enter(text, qos, handling)
      item.options = qos
      item.places.push(place)
      if (entry) item.entries.push(entry)
      passed.set(text, item)
    }
    const sent = [...passed.values()]
    this.#requests.push({ type: SUBACK, id, codes: Uint8Array.from(codes), sent })
    if (sent.length > 0) this.#toBroker.add(rewriteFilterRequest({ first, head: uint(id, 2) }, sent))
    else this.#answerOwn(id)
  }

  *unsubscribe(frame: Frame): Generator<void> {
    const { first, id, filters } = scanFilterRequest(frame, 5, Number.POSITIVE_INFINITY)
    const codes: number[] = []
    const sent: RequestedFilter[] = []
    for (const filter of filters) {
      const mayHaveExisted = this.#remove(filter.text) || this.#resumed || !this.#table
      codes.push(mayHaveExisted ? Reason.success : NO_SUBSCRIPTION_EXISTED)
      if (sent.push(filter) % FILTERS_PER_TURN === 0) yield
    }
    this.#requests.push({ type: UNSUBACK, id, codes: Uint8Array.from(codes), sent: [] })
    this.#toBroker.add(rewriteFilterRequest({ first, head: uint(id, 2) }, sent))
  }

  /** Takes the broker's SUBACK or UNSUBACK. */
  answer(frame: Frame): void {
    const { type, id, codes } = readFilterAnswer(frame, 4)
    const request = this.#requests.find((each) => each.type === type && each.id === id)
    if (!request) return
    if (codes.length !== request.sent.length) {
      throw protocolError(`a SUBACK has ${codes.length} codes for ${request.sent.length} filters`)
    }
    for (const [index, { places, entries }] of request.sent.entries()) {
      const granted = (codes[index] as number) <= 2 ? codes[index] : undefined
      for (const place of places) request.codes[place] = granted ?? Reason.unspecified
      for (const entry of entries) this.#settle(entry, granted)
    }
    this.#reply(request)
    this.#answerOwn(id)
  }

  /** The code of a subscription that needs no renewal, which would only bring the retained messages again. */
  #standing(filter: string, qos: number, handling: number): number | undefined {
    const entry = handling === Retained.always ? undefined : this.#table?.get(filter)
    return entry?.unanswered === 0 && entry.qos === qos ? entry.granted : undefined
  }

  #enter(filter: string, qos: number, handling: number): Entry | undefined {
    const table = this.#table
    if (!table) return undefined
    let entry = table.get(filter)
    if (!entry) {
      this.#weight += weightOf(filter)
      if (this.#weight > MOST_WEIGHT) {
        this.#table = this.#index = undefined
        return undefined
      }
      const wantsRetained = handling !== Retained.never
      entry = { filter, qos, granted: undefined, established: false, unanswered: 0, wantsRetained }
      table.set(filter, entry)
      if (this.#index) this.#file(entry)
      else if (!wantsRetained) {
        this.#index = { filters: new FilterIndex(), removers: new Map() }
        for (const each of table.values()) this.#file(each)
      }
    }
    // It is never taken back, since the retained messages of the earlier request may still be on their way.
    entry.wantsRetained ||= handling === Retained.always
    entry.qos = qos
    entry.unanswered++
    return entry
  }

  #file(entry: Entry): void {
    this.#index?.removers.set(entry, this.#index.filters.add(entry.filter, entry))
  }

  #settle(entry: Entry, granted: number | undefined): void {
    entry.granted = granted
    entry.established ||= granted !== undefined
    const refused = --entry.unanswered === 0 && !entry.established
    if (refused && this.#table?.get(entry.filter) === entry) this.#remove(entry.filter)
  }

  #remove(filter: string): boolean {
    const entry = this.#table?.get(filter)
    if (!entry) return false
    this.#table?.delete(filter)
    this.#weight -= weightOf(filter)
    this.#index?.removers.get(entry)?.()
    this.#index?.removers.delete(entry)
    return true
  }

  /** Answers what the broker never saw, but not before an earlier request with the same identifier. */
  #answerOwn(id: number): void {
    for (const request of this.#requests.filter((each) => each.type === SUBACK && each.id === id)) {
      if (request.sent.length > 0) return
      this.#reply(request)
    }
  }

  #reply(request: Request): void {
    const { type, id, codes } = request
    this.#requests.splice(this.#requests.indexOf(request), 1)
    const reason = this.#terms.problemInformation && REFUSALS[codes.find((code) => code in REFUSALS) ?? 0]
    const properties = reason ? this.#terms.reason(reason, codes.length) : EMPTY
    this.#toClient.add(encodeFilterAnswer({ type, id, properties, codes }, 5))
  }
}

function refusalOf(filter: string, options: number, identified: boolean): number | undefined {
  if (identified) return Unavailable.subscriptionIdentifiers
  // The broker might take it for a plain filter, which is not the one that the hooks judged.
  if (splitShared(filter).share !== undefined) return Unavailable.sharedSubscriptions
  // To ignore it would send a bridge its own messages, without end.
  return options & NO_LOCAL ? Unavailable.option : undefined
}
