import { readAck } from '../../wire/control.ts'
import { type Frame, firstByte } from '../../wire/framer.ts'
import type { Outlet } from '../../wire/outlet.ts'
import { isFailure, malformed, PUBACK, PUBCOMP, PUBREC, PUBREL } from '../../wire/protocol.ts'
import { encodeAck } from '../../wire/replies.ts'
import { propertiesStart, qosOf, sizeWithProperties, writeWithProperties } from './publish.ts'
import type { Subscriptions } from './subscriptions.ts'
import type { Terms } from './terms.ts'

/** With this much waiting for the client's Receive Maximum, the broker is no longer read. */
export const MOST_WAITING = 4 * 2 ** 20
const ENTRY_WEIGHT = 256
const RETAIN = 0x01
const DUP = 0x08

interface Delivery {
  readonly id: number
  /** `received` is between the client's PUBREC and the broker's PUBREL. */
  stage: 'waiting' | 'sent' | 'received' | 'released' | 'released-early'
  /** While it waits. */
  packet: Buffer | undefined
  next: Delivery | undefined
  /** mproxy's own acknowledgements of later messages, which must not overtake the client's [MQTT-4.6.0-2]. */
  behind: { type: number; id: number }[] | undefined
}

/** The broker's messages to one client, kept within the client's Receive Maximum and Maximum Packet Size. */
export class Deliveries {
  readonly #terms: Terms
  readonly #subscriptions: Subscriptions
  readonly #toClient: Outlet
  readonly #toBroker: Outlet
  /** Waiting or in flight. */
  readonly #open = new Map<number, Delivery>()
  /** At QoS 2: the client has finished with these, so mproxy answers the broker's PUBREL. */
  readonly #finished = new Set<number>()
  #inFlight = 0
  #awaitingRelease = 0
  #first: Delivery | undefined
  #last: Delivery | undefined
  #newestUnanswered: Delivery | undefined
  #weight = 0

  constructor(terms: Terms, subscriptions: Subscriptions, toClient: Outlet, toBroker: Outlet) {
    this.#terms = terms
    this.#subscriptions = subscriptions
    this.#toClient = toClient
    this.#toBroker = toBroker
  }

  get full(): boolean {
    return this.#weight >= MOST_WAITING
  }

  /** Takes the broker's PUBLISH. */
  publish(frame: Frame): void {
    const { buffer, end } = frame
    const first = firstByte(frame)
    const qos = qosOf(frame)
    if (qos === 3) throw malformed('QoS 3 does not exist')
    const split = propertiesStart(frame)
    const id = qos === 0 ? 0 : buffer.readUInt16BE(split - 2)
    // A 3.1.1 broker may repeat a message within a connection, which MQTT 5 forbids [MQTT-4.4.0-1].
    if (first & DUP && (this.#open.has(id) || this.#finished.has(id))) return
    const size = sizeWithProperties(frame)
    const unwanted =
      first & RETAIN &&
      !this.#subscriptions.wantsRetained(buffer.toString('utf8', frame.body + 2, qos === 0 ? split : split - 2))
    if (unwanted || size > this.#terms.packetMaximum) this.#discard(qos, id)
    else if (qos > 0 && (this.#first || this.#inFlight >= this.#terms.receiveMaximum)) {
      // Not from Node's pool, of which it would keep a whole slab alive.
      const packet = Buffer.allocUnsafeSlow(size)
      writeWithProperties(frame, split, packet, 0)
      this.#enqueue(this.#track(id, packet), size)
    } else {
      if (qos > 0) this.#send(this.#track(id, undefined))
      const start = this.#toClient.reserve(size, buffer.length - end)
      writeWithProperties(frame, split, this.#toClient.batch, start)
    }
  }

  /** Takes the broker's PUBREL. */
  release(frame: Frame): void {
    const { id } = readAck(frame, PUBREL, 4)
    if (this.#finished.delete(id)) {
      this.#toBroker.add(encodeAck(PUBCOMP, id))
      return
    }
    const delivery = this.#open.get(id)
    if (delivery?.stage !== 'released-early') this.#toClient.forward(frame)
    if (delivery?.stage === 'received') this.#awaitingRelease--
    if (delivery?.stage === 'received' || delivery?.stage === 'released-early') delivery.stage = 'released'
  }

  /** Takes the client's PUBACK, PUBREC or PUBCOMP. */
  answer(frame: Frame, type: number): void {
    const { id, code } = readAck(frame, type, 5)
    const found = this.#open.get(id)
    const delivery = found?.stage === 'waiting' ? undefined : found
    const early = type === PUBCOMP && delivery?.stage === 'released-early'
    // 3.1.1 cannot refuse a message, so the broker goes on to PUBREL, which the client no longer expects.
    if (early || (type === PUBREC && isFailure(code))) this.#finished.add(id)
    if (!early) this.#toBroker.add(encodeAck(type, id))
    if (!delivery) return
    this.#answered(delivery)
    if (type !== PUBREC || isFailure(code)) this.#settle(delivery)
    else if (delivery.stage === 'sent') {
      delivery.stage = 'received'
      this.#awaitingRelease++
    }
    this.#advance()
  }

  #track(id: number, packet: Buffer | undefined): Delivery {
    const delivery: Delivery = { id, stage: 'waiting', packet, next: undefined, behind: undefined }
    this.#newestUnanswered = delivery
    // A broker whose identifiers have wrapped around may reuse one that is open. `#send` then gives up the earlier one.
    if (!this.#open.has(id)) this.#open.set(id, delivery)
    return delivery
  }

  #send(delivery: Delivery): void {
    const earlier = this.#open.get(delivery.id)
    if (earlier && earlier !== delivery) {
      this.#answered(earlier)
      this.#settle(earlier)
    }
    this.#open.set(delivery.id, delivery)
    delivery.stage = 'sent'
    this.#inFlight++
  }

  #enqueue(delivery: Delivery, size: number): void {
    if (this.#last) this.#last.next = delivery
    else this.#first = delivery
    this.#last = delivery
    this.#weight += size + ENTRY_WEIGHT
    this.#advance()
  }

  /** The broker is told that it was delivered, as one of MQTT 5 would assume [MQTT-3.1.2-25]. */
  #discard(qos: number, id: number): void {
    if (qos === 0) return
    if (qos === 2) this.#finished.add(id)
    const type = qos === 1 ? PUBACK : PUBREC
    const ahead = this.#newestUnanswered
    if (!ahead || this.full) this.#toBroker.add(encodeAck(type, id))
    else {
      ahead.behind ??= []
      ahead.behind.push({ type, id })
      this.#weight += ENTRY_WEIGHT
      this.#advance()
    }
  }

  #answered(delivery: Delivery): void {
    if (delivery === this.#newestUnanswered) this.#newestUnanswered = undefined
    if (!delivery.behind) return
    for (const { type, id } of delivery.behind) this.#toBroker.add(encodeAck(type, id))
    this.#weight -= delivery.behind.length * ENTRY_WEIGHT
    delivery.behind = undefined
  }

  #settle(delivery: Delivery): void {
    if (delivery.stage === 'received') this.#awaitingRelease--
    if (delivery.stage !== 'waiting') this.#inFlight--
    this.#open.delete(delivery.id)
  }

  #advance(): void {
    while (this.#first?.packet && this.#inFlight < this.#terms.receiveMaximum) {
      const delivery = this.#first
      this.#toClient.add(this.#first.packet)
      this.#weight -= this.#first.packet.length + ENTRY_WEIGHT
      this.#first = delivery.next
      delivery.packet = delivery.next = undefined
      this.#send(delivery)
    }
    if (!this.#first) this.#last = undefined
    if (this.full && this.#inFlight > 0 && this.#awaitingRelease === this.#inFlight) this.#releaseEarly()
  }

  /** All that is in flight waits for a PUBREL, which lies behind the messages that there is no room to read. */
  #releaseEarly(): void {
    for (const delivery of this.#open.values()) {
      if (delivery.stage !== 'received') continue
      delivery.stage = 'released-early'
      this.#toClient.add(encodeAck(PUBREL, delivery.id))
      if (--this.#awaitingRelease === 0) return
    }
  }
}
