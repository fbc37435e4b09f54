import { readAck, readControlType } from '../../wire/control.ts'
import { type Frame, firstByte } from '../../wire/framer.ts'
import type { Outlet } from '../../wire/outlet.ts'
import {
  CONNACK,
  PINGREQ,
  PUBACK,
  PUBCOMP,
  PUBLISH,
  PUBREC,
  PUBREL,
  packetName,
  protocolError,
  SUBACK,
  SUBSCRIBE,
  UNSUBACK,
  UNSUBSCRIBE,
} from '../../wire/protocol.ts'
import { encodeAck } from '../../wire/replies.ts'
import { Deliveries } from './deliveries.ts'
import { qosOf, writeWithoutProperties } from './publish.ts'
import { Subscriptions } from './subscriptions.ts'
import { qosRefusal, type Terms } from './terms.ts'

/** The packets between the CONNACK and the DISCONNECT, with no I/O. Throws a WireError for one that cannot be served. */
export class Translator {
  readonly #terms: Terms
  readonly #toClient: Outlet
  readonly #toBroker: Outlet
  readonly #subscriptions: Subscriptions
  readonly #deliveries: Deliveries

  constructor(terms: Terms, resumed: boolean, toClient: Outlet, toBroker: Outlet) {
    this.#terms = terms
    this.#toClient = toClient
    this.#toBroker = toBroker
    this.#subscriptions = new Subscriptions(terms, resumed, toClient, toBroker)
    this.#deliveries = new Deliveries(terms, this.#subscriptions, toClient, toBroker)
  }

  /** Whether it can take no more from the broker until the client has acknowledged some. */
  get full(): boolean {
    return this.#deliveries.full
  }

  /** Returns the work that is left for the packet, if any: one step for each turn, before the next packet. */
  fromClient(frame: Frame): Iterator<void> | undefined {
    const type = firstByte(frame) >> 4
    switch (type) {
      case PUBLISH:
        if (qosOf(frame) > this.#terms.maximumQoS) throw qosRefusal(qosOf(frame))
        writeWithoutProperties(this.#toBroker, frame)
        return undefined
      case PUBACK:
      case PUBREC:
      case PUBCOMP:
        this.#deliveries.answer(frame, type)
        return undefined
      case PUBREL:
        this.#toBroker.add(encodeAck(PUBREL, readAck(frame, type, 5).id))
        return undefined
      case SUBSCRIBE:
        return this.#subscriptions.subscribe(frame)
      case UNSUBSCRIBE:
        return this.#subscriptions.unsubscribe(frame)
      case PINGREQ:
        this.#toBroker.forward(frame)
        return undefined
      default:
        throw protocolError(`the broker speaks MQTT 3.1.1, and takes no ${packetName(type).toUpperCase()} here`)
    }
  }

  fromBroker(frame: Frame): void {
    const type = firstByte(frame) >> 4 === PUBLISH ? PUBLISH : readControlType(frame, 4, 'down')
    if (type === PUBLISH) this.#deliveries.publish(frame)
    else if (type === PUBREL) this.#deliveries.release(frame)
    else if (type === SUBACK || type === UNSUBACK) this.#subscriptions.answer(frame)
    else if (type === CONNACK) throw protocolError('a second CONNACK')
    // MQTT 5 reads an acknowledgement without a code as a success.
    else this.#toClient.forward(frame)
  }

  /** Once the client has left, the broker is read to its end, and what there is no room for stays unacknowledged. */
  fromBrokerAtEnd(frame: Frame): void {
    if (!this.full || firstByte(frame) >> 4 !== PUBLISH) this.fromBroker(frame)
  }
}
