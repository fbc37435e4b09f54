// Puts the events of one connection in the store.
import type { ConnectionRecorder, Note, PassedPublish, SessionView, Trace } from '../../session/context.ts'
import type { Ending } from '../../session/ending.ts'
import type { Session } from '../../session/session.ts'
import { bytesOf } from '../../wire/framer.ts'
import * as wire from '../../wire/protocol.ts'
import type { PublishView } from '../../wire/publish.ts'
import type { Births } from '../decoders/births.ts'
import type { EventClient } from '../events/types.ts'
import type { EndHints } from '../tap/end-hints.ts'
import { isNamedByToken, noteEvent, noteOf, packetEvent, typeOf, withoutAnyTokens } from '../tap/session-events.ts'
import type { Device, Lane, LaneKind } from './device.ts'
import { writeJson, writeMessage } from './encoding.ts'
import { clientOf, countEnd, countOpening, deviceFor } from './identity.ts'
import { isQuick, LONGEST_HEAD } from './packet-cost.ts'
import { NONE } from './records.ts'
import type { Store } from './store.ts'

/** What the recorders of one proxy share. */
export interface Recording {
  readonly store: Store
  readonly maxPayload: number
  readonly hints: EndHints
  readonly births: Pick<Births, 'note'> | undefined
  /** The names of the attributes that events carry. */
  attributes(): readonly string[]
  fault(error: unknown): void
}

const LANE_OF: Partial<Record<number, LaneKind>> = {
  [wire.CONNECT]: 'connections',
  [wire.CONNACK]: 'connections',
  [wire.DISCONNECT]: 'connections',
  [wire.SUBSCRIBE]: 'subscriptions',
  [wire.SUBACK]: 'subscriptions',
  [wire.UNSUBSCRIBE]: 'subscriptions',
  [wire.UNSUBACK]: 'subscriptions',
}

function laneOf(trace: Trace): LaneKind | undefined {
  const type = typeOf(trace)
  const { denials, sent, deviceTopic } = trace
  if (type === wire.PUBLISH && !deviceTopic) return 'strays'
  if (denials.length > 0 && type !== wire.CONNECT) return 'refusals'
  if (type !== wire.PUBLISH) return LANE_OF[type]
  // One that passed has been given to `message`.
  return sent ? undefined : 'refusals'
}

export class Recorder implements ConnectionRecorder {
  readonly #recording: Recording
  readonly #session: Session
  #client = NONE
  #isNamedByToken = false
  /** Set once the connection is open. Until then it is not known whose it is, and its records wait for their lane. */
  #device: Device | undefined
  #waiting: number[] | undefined
  #up: Lane | undefined
  #down: Lane | undefined
  /** Each way's last topic that was no birth's. A stream tends to repeat it. */
  #plainUp = ''
  #plainDown = ''

  constructor(recording: Recording, session: SessionView) {
    this.#recording = recording
    this.#session = session as Session
  }

  opened(): void {
    const { store } = this.#recording
    const device = deviceFor(store, this.#session, this.#identify())
    countOpening(device, this.#session)
    this.#device = device
    this.#placeWaiting(store.lane(device, 'connections'))
  }

  samples(direction: wire.Direction, view: PublishView, deviceTopic: string): boolean {
    const lane = (direction === 'up' ? this.#up : this.#down) ?? this.#openLane(direction)
    if (!lane) return false
    if (deviceTopic !== (direction === 'up' ? this.#plainUp : this.#plainDown))
      this.#lookForBirth(direction, deviceTopic, view)
    // Beyond its credit, only the last message of a read is copied, which costs little beside the read.
    if (lane.credit > 0 || view.buffer.length - view.end < view.end - view.start) return true
    this.#recording.store.skip(lane)
    return false
  }

  /** Sparkplug's births are kept whole and apart, since the messages of the next months are decoded by them. */
  #lookForBirth(direction: wire.Direction, topic: string, view: PublishView): void {
    if (topic.includes('BIRTH/')) {
      if (!this.#isNamedByToken) this.#recording.births?.note(this.#device?.tenant, topic, view.payload, Date.now())
    } else if (direction === 'up') this.#plainUp = topic
    else this.#plainDown = topic
  }

  #openLane(direction: wire.Direction): Lane | undefined {
    const lane = this.#device && this.#recording.store.lane(this.#device, direction)
    if (direction === 'up') this.#up = lane
    else this.#down = lane
    return lane
  }

  message(passed: PassedPublish): void {
    const { store, maxPayload } = this.#recording
    const { direction, view, edit, edited, deviceTopic, brokerTopic } = passed
    const lane = (direction === 'up' ? this.#up : this.#down) as Lane
    const time = store.now()
    let length: number | undefined
    if (this.#isNamedByToken || (edit && (edit.payload || edit.properties || edit.retain !== view.retain))) {
      const received = bytesOf(view)
      length = this.#writePacket({
        direction,
        received,
        sent: edited ?? received,
        deviceTopic,
        brokerTopic,
        denials: [],
      })
    } else if (deviceTopic.length + brokerTopic.length + view.payloadStart - view.topicEnd <= LONGEST_HEAD) {
      length = writeMessage(store.records.scratch, passed, maxPayload)
    }
    // One without credit is kept only until the next, so the very last message is always there.
    const isProvisional = !takeCredit(lane, time)
    store.place(lane, this.#add(length, time), isProvisional)
  }

  packet(trace: Trace): void {
    const kind = laneOf(trace)
    if (!kind) return
    if (typeOf(trace) === wire.CONNECT) {
      this.#identify()
      if (trace.sent && !this.#isNamedByToken) this.#recording.hints.noteConnect(this.#session)
    }
    this.#keep(kind, () => this.#writePacket(trace))
  }

  note(note: Note): void {
    if (this.#device) this.#keep('notes', () => this.#write(noteEvent(note, 0)))
  }

  ended(ending: Ending): void {
    const { store, hints } = this.#recording
    const session = this.#session
    const wasOpen = this.#device !== undefined
    const device = this.#device ?? deviceFor(store, session, this.#identify())
    const lane = store.lane(device, wasOpen ? 'connections' : 'failures')
    const hint = hints.ended(session, ending)
    const event = { type: 'closed', cause: ending.cause, reason: noteOf(ending.reason), hint: hint && noteOf(hint) }
    const time = store.now()
    this.#placeWaiting(lane)
    store.place(lane, this.#add(this.#write(event), time))
    countEnd(device, session, wasOpen, { ...event, time })
    store.releaseClient(this.#client)
    if (!device.sessions) store.release(device)
    session.recorder = undefined
  }

  /** A hook or the broker may change who the client is until its connection is open. */
  #identify(): EventClient {
    const { store, attributes } = this.#recording
    const { records } = store
    const client = clientOf(this.#session, attributes())
    this.#isNamedByToken = this.#session.identified && isNamedByToken(this.#session.client)
    const length = writeJson(records.scratch, client)
    if (length === undefined) return client
    if (this.#client !== NONE && records.read(this.#client).equals(records.scratch.subarray(0, length))) return client
    store.releaseClient(this.#client)
    this.#client = store.addClient(length)
    return client
  }

  #keep(kind: LaneKind, write: () => number | undefined): void {
    const { store } = this.#recording
    const time = store.now()
    if (this.#device) {
      const lane = store.lane(this.#device, kind)
      store.place(lane, kind === 'connections' || takeCredit(lane, time) ? this.#add(write(), time) : NONE)
    } else {
      this.#waiting ??= []
      this.#waiting.push(this.#add(write(), time))
    }
  }

  #placeWaiting(lane: Lane): void {
    for (const record of this.#waiting ?? []) this.#recording.store.place(lane, record)
    this.#waiting = undefined
  }

  #add(length: number | undefined, time: number): number {
    return length === undefined || this.#client === NONE ? NONE : this.#recording.store.add(length, this.#client, time)
  }

  #write(event: object): number | undefined {
    // The record's header has the time.
    const stored = { ...event, time: undefined }
    return writeJson(this.#recording.store.records.scratch, this.#isNamedByToken ? withoutAnyTokens(stored) : stored)
  }

  #writePacket(trace: Trace): number | undefined {
    const session = this.#session
    const { maxPayload, fault } = this.#recording
    try {
      return isQuick(trace, session.version) ? this.#write(packetEvent(session, trace, 0, maxPayload)) : undefined
    } catch (error) {
      fault(error)
      return undefined
    }
  }
}

function takeCredit(lane: Lane, now: number): boolean {
  lane.refill(now)
  if (lane.credit === 0) return false
  lane.credit--
  return true
}
