// Keeps records in their devices' lanes, within a fixed size.
import { type Device, Lane, type LaneKind } from './device.ts'
import { AbsentDevices, LanesBySize } from './eviction.ts'
import { Narrow, NONE, Records, recordCost, Wide } from './records.ts'

const MOST_IN_LANE = 256
/** A lane above this size gives up records before any device is forgotten. */
const LARGE_LANE = { failures: 1024, others: 4096 }
/** Of the size, what failed logins and absent devices may keep once it is used up. */
const SHARE = { failures: 1 / 8, absent: 3 / 8 }
/** About the heap that these take, without their texts. */
const HEAP = { device: 480, lane: 176 }
const MOST_TENANTS = 1024
const LONGEST_PAUSE = 2 ** 31 - 1

/** Where a reader stands. The store moves it off a record that it removes. */
export interface Position {
  next: number
  /** The serial of the last record that it is to read. */
  readonly until: number
  /** The lanes that lost records before it got to them, each with its count of events at the last of those. */
  readonly overtaken: Map<Lane, number>
}

/** Events of which no lane tells any more, and when the first was given up and the latest happened. */
export interface Forgotten {
  events: number
  firstAt: number
  lastAt: number
}

export class Store {
  readonly records: Records
  readonly devices = new Map<string, Device>()
  readonly positions = new Set<Position>()
  readonly forgotten: Forgotten = { events: 0, firstAt: 0, lastAt: 0 }
  readonly forgottenByTenant = new Map<string, Forgotten>()
  readonly #size: number
  readonly #lanes: (Lane | undefined)[] = []
  readonly #freeIndexes: number[] = []
  readonly #skipping = new Set<Lane>()
  readonly #bySize = new LanesBySize()
  readonly #failuresBySize = new LanesBySize()
  readonly #absent = new AbsentDevices()
  readonly #neverConnected = new AbsentDevices()
  /** A reader counts on the records up to this serial, so a provisional one among them stays. */
  #sealed = 0
  #now = 0

  constructor(size: number, longestRecord: number) {
    this.#size = size
    this.records = new Records(size, longestRecord)
  }

  get used(): number {
    return this.records.used + this.#absent.charge + this.#neverConnected.charge
  }

  /** It never goes back, so that the order of records is that of their times. */
  now(): number {
    this.#now = Math.max(this.#now, Date.now())
    return this.#now
  }

  /** Only for a device that is not absent. */
  lane(device: Device, kind: LaneKind): Lane {
    for (let lane = device.lanes; lane; lane = lane.sibling) if (lane.kind === kind) return lane
    const lane = new Lane(device, kind, this.#freeIndexes.pop() ?? this.#lanes.length)
    this.#lanes[lane.index] = device.lanes = lane
    return lane
  }

  laneOf(record: number): Lane | undefined {
    const index = this.records.get(record, Narrow.lane)
    return index === NONE ? undefined : this.#lanes[index]
  }

  // A connection's client is a record that its events share. It counts its users in the place of an ordinal.

  addClient(length: number): number {
    if (!this.#makeRoom(recordCost(length))) return NONE
    const client = this.records.add(length)
    this.records.setWide(client, Wide.ordinal, 1)
    return client
  }

  releaseClient(client: number): void {
    if (client !== NONE && this.#countUsers(client, -1) === 0) this.records.free(client)
  }

  #countUsers(client: number, change: number): number {
    const users = this.records.wide(client, Wide.ordinal) + change
    this.records.setWide(client, Wide.ordinal, users)
    return users
  }

  /** Stores an event from the scratch, or returns NONE. Until `place` gives it a lane, nothing can push it out. */
  add(length: number, client: number, time: number): number {
    const { records } = this
    if (!this.#makeRoom(recordCost(length))) return NONE
    const record = records.add(length)
    records.list(record)
    records.setWide(record, Wide.time, time)
    records.set(record, Narrow.lane, NONE)
    records.set(record, Narrow.client, client)
    if (client !== NONE) this.#countUsers(client, 1)
    return record
  }

  /** Counts an event in its lane. NONE stands for one that is not kept. */
  place(lane: Lane, record: number, isProvisional = false): void {
    if (record === NONE) {
      this.skip(lane)
      lane.lastAt = this.#now
      return
    }
    const { records } = this
    const time = records.wide(record, Wide.time)
    const isLate = lane.newest !== NONE && records.wide(lane.newest, Wide.serial) > records.wide(record, Wide.serial)
    if (isProvisional) this.#dropProvisional(lane)
    lane.events++
    if (isLate) this.#insert(lane, record)
    else this.#append(lane, record, isProvisional)
    lane.lastAt = Math.max(lane.lastAt, time)
    while (lane.count > MOST_IN_LANE) this.#dropOldest(lane)
  }

  /** For a CONNECT that waited for its lane, while another connection of the device added to it. */
  #insert(lane: Lane, record: number): void {
    const { records } = this
    const serial = records.wide(record, Wide.serial)
    let previous = NONE
    let next = lane.oldest
    while (records.wide(next, Wide.serial) < serial) [previous, next] = [next, records.get(next, Narrow.nextInLane)]
    records.setWide(record, Wide.ordinal, records.wide(next, Wide.ordinal))
    records.set(record, Narrow.pause, 0)
    records.set(record, Narrow.lane, lane.index)
    records.set(record, Narrow.nextInLane, next)
    if (previous === NONE) lane.oldest = record
    else records.set(previous, Narrow.nextInLane, record)
    for (; next !== NONE; next = records.get(next, Narrow.nextInLane)) {
      records.setWide(next, Wide.ordinal, records.wide(next, Wide.ordinal) + 1)
    }
    lane.count++
    this.#sizesOf(lane).resize(lane, records.cost(record))
  }

  skip(lane: Lane): void {
    lane.events++
    if (lane.skipping) return
    lane.skipping = true
    this.#skipping.add(lane)
  }

  #append(lane: Lane, record: number, isProvisional: boolean): void {
    const { records } = this
    const pause = records.wide(record, Wide.time) - lane.lastAt
    records.setWide(record, Wide.ordinal, lane.events)
    records.set(record, Narrow.pause, Math.max(0, Math.min(pause, LONGEST_PAUSE)))
    records.set(record, Narrow.lane, lane.index)
    records.set(record, Narrow.nextInLane, NONE)
    if (lane.newest === NONE) lane.oldest = record
    else records.set(lane.newest, Narrow.nextInLane, record)
    lane.beforeProvisional = isProvisional ? lane.newest : NONE
    lane.newest = record
    lane.count++
    this.#sizesOf(lane).resize(lane, records.cost(record))
  }

  #sizesOf({ kind }: Lane): LanesBySize {
    return kind === 'failures' ? this.#failuresBySize : this.#bySize
  }

  /** Prepares for a reader: each lane that ends with skipped events gets an empty record, which carries their count. */
  seal(): void {
    const { records } = this
    for (const lane of this.#skipping) {
      lane.skipping = false
      if (lane.newest !== NONE && records.wide(lane.newest, Wide.ordinal) === lane.events) continue
      const record = this.add(0, NONE, this.now())
      if (record === NONE) continue
      // Making room may have cost this very device.
      if (this.#lanes[lane.index] === lane) this.#append(lane, record, false)
      else this.#remove(record, undefined)
    }
    this.#skipping.clear()
    this.#sealed = records.serial
  }

  /** Keeps a device from being forgotten, while it is connected or is being written to. */
  retain(device: Device): void {
    this.#absenceOf(device).remove(device)
  }

  release(device: Device): void {
    const { key, id, username = '', address, closeReason } = device
    let charge = HEAP.device + 2 * (key.length + id.length + username.length + address.length + closeReason.length)
    for (let lane = device.lanes; lane; lane = lane.sibling) charge += HEAP.lane
    this.#absenceOf(device).add(device, charge)
    this.#makeRoom(0)
  }

  #absenceOf({ connections }: Device): AbsentDevices {
    return connections === 0 ? this.#neverConnected : this.#absent
  }

  #makeRoom(bytes: number): boolean {
    while (this.used + bytes > this.#size) if (!this.#giveUpSomething()) return false
    return true
  }

  #giveUpSomething(): boolean {
    const strangers = this.#neverConnected
    if (this.#failuresBySize.bytes + strangers.charge > this.#size * SHARE.failures) {
      const lane = this.#failuresBySize.largest()
      if (this.#trim(lane, LARGE_LANE.failures) || this.#forget(strangers.next()) || this.#trim(lane)) return true
    }
    const lane = this.#bySize.largest()
    return (
      this.#trim(lane, LARGE_LANE.others) ||
      (this.#absent.charge > this.#size * SHARE.absent && this.#forget(this.#absent.next())) ||
      this.#trim(lane) ||
      this.#forget(this.#absent.next() ?? strangers.next()) ||
      this.#dropOldestOfAll()
    )
  }

  #trim(lane: Lane | undefined, fromSize = 0): boolean {
    if (!lane || lane.bytes < fromSize) return false
    this.#dropOldest(lane)
    return true
  }

  #forget(device: Device | undefined): boolean {
    if (!device) return false
    this.retain(device)
    this.devices.delete(device.key)
    for (let lane = device.lanes; lane; lane = lane.sibling) {
      this.#empty(lane)
      this.#skipping.delete(lane)
      this.#lanes[lane.index] = undefined
      this.#freeIndexes.push(lane.index)
    }
    return true
  }

  /** For when the connected devices are so many that not even one record in each lane fits. */
  #dropOldestOfAll(): boolean {
    for (let record = this.records.oldest; record !== NONE; record = this.records.get(record, Narrow.newer)) {
      const lane = this.laneOf(record)
      if (!lane) continue
      if (lane.count > 1) this.#dropOldest(lane)
      else this.#empty(lane)
      return true
    }
    return false
  }

  #empty(lane: Lane): void {
    while (lane.count > 0) this.#dropOldest(lane)
    const { tenant } = lane.device
    const tallies = tenant === undefined || lane.kind === 'strays' ? [] : [this.#forgottenOf(tenant)]
    for (const tally of [this.forgotten, ...tallies]) {
      tally.events += lane.events
      tally.firstAt ||= this.#now
      tally.lastAt = Math.max(tally.lastAt, lane.lastAt)
    }
    lane.events = 0
    lane.device.isWhole = false
  }

  #forgottenOf(tenant: string): Forgotten {
    const all = this.forgottenByTenant
    const tally = all.get(tenant) ?? { events: 0, firstAt: 0, lastAt: 0 }
    all.delete(tenant)
    all.set(tenant, tally)
    if (all.size > MOST_TENANTS) all.delete(all.keys().next().value as string)
    return tally
  }

  #dropOldest(lane: Lane): void {
    const record = lane.oldest
    lane.oldest = this.records.get(record, Narrow.nextInLane)
    if (lane.oldest === NONE) lane.newest = NONE
    if (lane.beforeProvisional === record) lane.beforeProvisional = NONE
    this.#remove(record, lane)
  }

  #dropProvisional(lane: Lane): void {
    const record = lane.newest
    if (lane.beforeProvisional === NONE || this.records.wide(record, Wide.serial) <= this.#sealed) return
    lane.newest = lane.beforeProvisional
    this.#remove(record, lane)
  }

  #remove(record: number, lane: Lane | undefined): void {
    const { records } = this
    if (this.positions.size > 0) this.#movePositions(record, lane)
    if (lane) {
      lane.count--
      this.#sizesOf(lane).resize(lane, -records.cost(record))
    }
    this.releaseClient(records.get(record, Narrow.client))
    records.unlist(record)
    records.free(record)
  }

  #movePositions(record: number, lane: Lane | undefined): void {
    const { records } = this
    const serial = records.wide(record, Wide.serial)
    for (const position of this.positions) {
      const { next, until, overtaken } = position
      if (next === NONE || serial < records.wide(next, Wide.serial)) continue
      if (lane && serial <= until) overtaken.set(lane, records.wide(record, Wide.ordinal))
      if (next === record) position.next = records.get(record, Narrow.newer)
    }
  }
}
