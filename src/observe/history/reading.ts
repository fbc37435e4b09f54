// One pass over the store, from the oldest record to the one that was newest when it began.
import { Selection } from '../events/selection.ts'
import type { ClientEvent, EventClient, EventSelection, GapEvent, TapEvent } from '../events/types.ts'
import { type Device, deviceKey, type Lane, type LaneKind } from './device.ts'
import { holdsJson, readJson, readMessage } from './encoding.ts'
import { Narrow, NONE, Wide } from './records.ts'
import type { Position, Store } from './store.ts'

export interface HistoryQuery {
  /** In milliseconds since 1970. */
  since?: number | undefined
  /** Its `grep` is not applied here, since that needs the decoders. */
  selection?: EventSelection | undefined
  /** Limits it to what this tenant may see, gaps included. */
  tenant?: string | undefined
}

const MOST_CACHED_CLIENTS = 16_384

const CONNECTION_TYPES = ['connect', 'connack', 'disconnect', 'closed']
/** The types that a lane may have lost, and whether any of them may be refusals. */
const CONTENTS: Record<LaneKind, [types: string[], refusals: boolean]> = {
  connections: [CONNECTION_TYPES, true],
  failures: [CONNECTION_TYPES, true],
  subscriptions: [['subscribe', 'suback', 'unsubscribe', 'unsuback'], false],
  refusals: [['publish', 'puback', 'pubrec', 'subscribe', 'suback', 'unsubscribe', 'unsuback'], true],
  notes: [['note'], false],
  up: [['publish'], false],
  down: [['publish'], false],
  strays: [['publish'], true],
}

export class Reading implements Position {
  next: number
  readonly until: number
  readonly overtaken = new Map<Lane, number>()
  readonly #store: Store
  readonly #maxPayload: number
  readonly #since: number
  readonly #tenant: string | undefined
  readonly #selection: Selection
  readonly #opening: GapEvent | undefined
  /** For each lane, its count of events at the last record that was passed. */
  readonly #passed = new Map<Lane, number>()
  /** By the serial of their record. False for one that is not wanted. */
  readonly #clients = new Map<number, EventClient | false>()
  /** That of the wanted `connection`, once it has been met. */
  #device: Device | undefined
  #time: number

  constructor(store: Store, maxPayload: number, { since = 0, selection = {}, tenant }: HistoryQuery) {
    store.seal()
    const { records } = store
    this.next = records.oldest
    this.until = records.serial
    this.#store = store
    this.#maxPayload = maxPayload
    this.#since = this.#time = since
    this.#tenant = tenant
    this.#selection = new Selection(selection)
    this.#opening = this.#forgotten(selection)
    store.positions.add(this)
  }

  close(): void {
    this.#store.positions.delete(this)
    this.next = NONE
  }

  /** The events, and undefined for each record that is not wanted, so that the caller can pause there too. */
  *steps(): Generator<TapEvent | undefined> {
    const { records } = this.#store
    try {
      yield this.#opening
      while (this.next !== NONE && records.wide(this.next, Wide.serial) <= this.until) {
        const record = this.next
        this.next = records.get(record, Narrow.newer)
        // Both are read before a pause, in which the record may go.
        const client = this.#clientOf(record)
        const gap = this.#gapBefore(record, client)
        const event = client ? this.#eventOf(record, client) : undefined
        if (gap) yield gap
        yield event
      }
      this.close()
      for (const [lane, events] of this.overtaken) {
        const missed = events - (this.#passed.get(lane) ?? 0)
        yield lane.lastAt >= this.#since && this.#takesDevice(lane.device)
          ? this.#gap(lane, missed, 'evicted')
          : undefined
      }
    } finally {
      this.close()
    }
  }

  /** For the devices that are gone altogether. */
  #forgotten({ clientId, tenant: named }: EventSelection): GapEvent | undefined {
    const { forgotten, forgottenByTenant, devices, records } = this.#store
    const tenant = this.#tenant ?? (named?.includes('*') ? undefined : named)
    const tally = tenant === undefined ? forgotten : forgottenByTenant.get(tenant)
    if (!tally || tally.events === 0 || tally.lastAt < this.#since) return undefined
    const device = clientId ? devices.get(deviceKey(clientId, tenant)) : undefined
    if (device?.isWhole && device.firstSeen <= Math.max(this.#since, tally.firstAt)) return undefined
    const oldest = records.oldest === NONE ? tally.lastAt : records.wide(records.oldest, Wide.time)
    this.#time = Math.max(this.#since, Math.min(oldest, tally.lastAt))
    return { type: 'gap', time: this.#time, missed: tally.events, cause: 'evicted' }
  }

  #takesClient(client: Pick<EventClient, 'id' | 'username' | 'tenant'>): boolean {
    return (this.#tenant === undefined || client.tenant === this.#tenant) && this.#selection.takesClient(client)
  }

  #takesDevice(device: Device): boolean {
    return this.#selection.given.connection === undefined ? this.#takesClient(device) : device === this.#device
  }

  /** Undefined for a record that only carries a count, or is too old. */
  #clientOf(record: number): EventClient | false | undefined {
    const { records } = this.#store
    const stored = records.get(record, Narrow.client)
    if (stored === NONE || records.wide(record, Wide.time) < this.#since) return undefined
    const serial = records.wide(stored, Wide.serial)
    const cached = this.#clients.get(serial)
    if (cached !== undefined) return cached
    const client = readJson<EventClient>(records.read(stored))
    const { connection = client.connection } = this.#selection.given
    const wanted = connection === client.connection && this.#takesClient(client) && client
    if (this.#clients.size === MOST_CACHED_CLIENTS) this.#clients.clear()
    this.#clients.set(serial, wanted)
    return wanted
  }

  #gapBefore(record: number, client: EventClient | false | undefined): GapEvent | undefined {
    const { records } = this.#store
    const time = records.wide(record, Wide.time)
    this.#time = Math.max(this.#time, time)
    const lane = this.#store.laneOf(record)
    if (!lane) return undefined
    if (client) this.#device = lane.device
    const ordinal = records.wide(record, Wide.ordinal)
    const passed = this.#passed.get(lane)
    this.#passed.set(lane, ordinal)
    if (client === false || time - records.get(record, Narrow.pause) < this.#since) return undefined
    const missed = ordinal - (passed ?? 0) - (client ? 1 : 0)
    if (missed <= 0 || !(client || this.#takesDevice(lane.device))) return undefined
    return this.#gap(lane, missed, passed === undefined || this.overtaken.has(lane) ? 'evicted' : 'sampled')
  }

  #hides(lane: Lane | undefined): boolean {
    return lane?.kind === 'strays' && this.#tenant !== undefined
  }

  #gap(lane: Lane, missed: number, cause: string): GapEvent | undefined {
    const [types, refusals] = CONTENTS[lane.kind]
    if (missed <= 0 || this.#hides(lane)) return undefined
    if (!types.some((type) => this.#selection.takesType(type, refusals))) return undefined
    return { type: 'gap', time: this.#time, missed, cause, clientId: lane.device.id, tenant: lane.device.tenant }
  }

  #eventOf(record: number, client: EventClient): ClientEvent | undefined {
    if (this.#hides(this.#store.laneOf(record))) return undefined
    const { records } = this.#store
    const bytes = records.read(record)
    const time = records.wide(record, Wide.time)
    let event: ClientEvent
    if (holdsJson(bytes)) {
      const { type, ...fields } = readJson<ClientEvent>(bytes)
      event = { type, ...fields, time, client } as ClientEvent
    } else event = readMessage(bytes, time, client, this.#maxPayload)
    return this.#selection.takes(event) ? event : undefined
  }
}
