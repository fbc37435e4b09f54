// The last steps of an event on its way to one watcher: decoding, grep, redaction and encoding, all in the events' order.
import { Turn } from '../../runtime/turns.ts'
import type { EventDecoder } from '../decoders/decoder.ts'
import { matchesGrep } from '../decoders/grep.ts'
import { withPayloadsCut } from '../events/payload.ts'
import type { ClientEvent, TapEvent } from '../events/types.ts'
import { type Feed, LARGE } from './feed.ts'
import { jsonPieces } from './json-pieces.ts'
import { MergedGaps } from './merged-gaps.ts'
import { withoutAnyTokens } from './session-events.ts'

export interface PresenterOptions {
  maxPayload: number
  grep: string | undefined
  decoder?: EventDecoder | undefined
  /** Gives a copy of an event without what this watcher may not read. */
  redact?: (<Event extends object>(event: Event) => Event) | undefined
}

/** An event, with its `client` apart as JSON. */
export interface Item {
  event: Pick<ClientEvent, 'type' | 'time'>
  client: { connection: string; tenant: string | undefined; json: string; byToken: boolean }
  /** About the bytes that it holds, if it is to be encoded in turns, and otherwise 0. */
  weight: number
  isLarge: boolean
}

/** The bytes of live events that may wait for the past, or for a decoder. */
const MOST_WAITING = 32 * 2 ** 20
const QUICK_BYTES = 16_384

const sizeOf = ({ event, weight }: Item): number => 512 + (weight || ((event as { size?: number }).size ?? 0))

export class Presenter {
  readonly #feed: Feed
  readonly #options: PresenterOptions
  readonly #onFault: (error: unknown) => void
  #waiting: Item[] = []
  #waitingSize = 0
  /** Set while events wait, or would have to. */
  #work: Promise<void> | undefined
  /** The connections that began in the past that was shown, and so need no `present`. */
  readonly #introduced = new Set<string>()
  readonly #pastGaps = new MergedGaps((gap) => this.#feed.say(gap))

  constructor(feed: Feed, options: PresenterOptions, onFault: (error: unknown) => void) {
    this.#feed = feed
    this.#options = options
    this.#onFault = onFault
  }

  get isFull(): boolean {
    return this.#waitingSize >= MOST_WAITING
  }

  /** Undefined if nothing waits. Otherwise it resolves when nothing does. */
  get pending(): Promise<void> | undefined {
    return this.#work
  }

  hasIntroduced(connection: string): boolean {
    return this.#introduced.has(connection)
  }

  /** Shows these first. An undefined among them is only a place to pause. */
  beginWith(past: Iterable<TapEvent | undefined>): void {
    this.#feed.holdsGaps = true
    this.#work = this.#showPast(past)
      .catch(this.#onFault)
      .then(() => this.#showWaiting())
  }

  show(item: Item): void {
    const decoding = this.#work ? undefined : this.#decode(item)
    if (!this.#work && !decoding) {
      this.#finish(item)
      return
    }
    this.#waitingSize += sizeOf(item)
    if (!decoding) this.#waiting.push(item)
    else {
      this.#work = decoding
        .then(() => {
          this.#waitingSize -= sizeOf(item)
          this.#finish(item)
        })
        .catch(this.#onFault)
        .then(() => this.#showWaiting())
    }
  }

  async #showPast(past: Iterable<TapEvent | undefined>): Promise<void> {
    let turn = new Turn()
    for (const event of past) {
      if (this.#feed.ended) return
      if (event?.type === 'gap') this.#pastGaps.add(event)
      else if (event) {
        const item = this.#itemOfPast(event)
        const decoding = this.#decode(item)
        if (decoding) await decoding
        this.#finish(item, false)
      }
      if (!turn.over) continue
      await this.#feed.room()
      turn = new Turn()
    }
    this.#pastGaps.flush()
  }

  #itemOfPast({ client, ...whole }: ClientEvent): Item {
    const { connection, tenant } = client
    const { grep, maxPayload } = this.#options
    if (whole.type === 'connect') this.#introduced.add(connection)
    else if (whole.type === 'closed') this.#introduced.delete(connection)
    const size = whole.type === 'publish' ? whole.payload.length : 0
    return {
      event: grep === undefined ? withPayloadsCut(whole, maxPayload) : whole,
      client: { connection, tenant, json: JSON.stringify(client), byToken: false },
      weight: size > QUICK_BYTES ? size : 0,
      isLarge: size >= LARGE,
    }
  }

  async #showWaiting(): Promise<void> {
    let turn = new Turn()
    while (this.#waiting.length > 0 && !this.#feed.ended) {
      for (const item of this.#waiting.splice(0)) {
        try {
          const decoding = this.#decode(item)
          if (decoding) await decoding
          this.#finish(item)
        } catch (error) {
          this.#onFault(error)
        }
        this.#waitingSize -= sizeOf(item)
        if (this.#feed.ended) break
        if (!turn.over) continue
        await this.#feed.room()
        turn = new Turn()
      }
    }
    this.#waiting = []
    this.#work = undefined
    this.#feed.holdsGaps = false
  }

  #decode(item: Item): Promise<void> | undefined {
    const { decoder } = this.#options
    if (!decoder?.applies(item.event as ClientEvent)) return undefined
    // A copy, since watchers share events. The decoder tells one tenant's Sparkplug nodes from another's.
    const event = { ...item.event, client: { tenant: item.client.tenant } }
    item.event = event
    return decoder.decode(event as ClientEvent) ?? undefined
  }

  /** The past is sent at the watcher's pace, and so is never refused. */
  #finish({ event: given, client, weight, isLarge }: Item, isLive = true): void {
    const { grep, maxPayload, redact } = this.#options
    if (given.type === 'present' && this.#introduced.delete(client.connection)) return
    let event = 'client' in given ? { ...given, client: undefined } : given
    if (grep !== undefined) {
      if (!matchesGrep(event as ClientEvent, grep) || (isLive && !this.#feed.admits(isLarge))) return
      event = withPayloadsCut(event, maxPayload)
    }
    this.#pastGaps.flush()
    event = redact?.(event) ?? event
    if (client.byToken) event = withoutAnyTokens(event)
    if (weight === 0) this.#feed.send(`${JSON.stringify(event).slice(0, -1)},"client":${client.json}}`)
    else this.#feed.sendInTurns(linePieces(event, client.json), weight + client.json.length, isLarge)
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
