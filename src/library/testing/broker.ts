import { readConnect } from '../../wire/connect.ts'
import { readNotice } from '../../wire/control.ts'
import { EMPTY } from '../../wire/encode.ts'
import type { Frame } from '../../wire/framer.ts'
import { CONNECT, DISCONNECT, type QoS, Reason, SUBACK, SUBSCRIBE, UNSUBACK, UNSUBSCRIBE } from '../../wire/protocol.ts'
import { encodeConnack } from '../../wire/replies.ts'
import { encodeFilterAnswer, readFilterRequest } from '../../wire/subscribe.ts'
import { Endpoint, messageOf } from './endpoint.ts'
import type { TestConnection, TestMessage } from './types.ts'

/** One connection at a broker that allows everything and routes nothing. */
export class BrokerEnd extends Endpoint {
  seen: TestConnection | undefined
  /** How many SUBSCRIBE and UNSUBSCRIBE packets it has got. */
  requests = 0
  readonly #published: TestMessage[]
  readonly #subscriptions: { filter: string; qos: QoS }[] = []
  #will: TestMessage | undefined

  constructor(published: TestMessage[]) {
    super()
    this.#published = published
  }

  protected onMessage(message: TestMessage): void {
    this.#published.push(message)
  }

  protected onControl(frame: Frame, type: number): void {
    if (type === CONNECT) this.#accept(frame)
    else if (type === SUBSCRIBE || type === UNSUBSCRIBE) this.#grant(frame, type === SUBSCRIBE ? SUBACK : UNSUBACK)
    else if (type === DISCONNECT && readNotice(frame, type, this.version).code === Reason.success)
      this.#will = undefined
  }

  override hangUp(): void {
    if (this.#will) this.#published.push(this.#will)
    this.#will = undefined
    super.hangUp()
  }

  #accept(frame: Frame): void {
    const { version, id, username, password, will } = readConnect(frame)
    this.version = version
    this.#will = will && messageOf(will)
    this.seen = { id, username, password: password?.toString(), will: this.#will, subscriptions: this.#subscriptions }
    this.send(encodeConnack(version, false, Reason.success, EMPTY))
  }

  #grant(frame: Frame, type: number): void {
    const { id, filters } = readFilterRequest(frame, this.version, Number.POSITIVE_INFINITY)
    const codes = filters.map(({ text: filter, options = 0 }) => {
      const qos = (options & 3) as QoS
      const earlier = this.#subscriptions.findIndex((other) => other.filter === filter)
      if (earlier !== -1) this.#subscriptions.splice(earlier, 1)
      if (type === SUBACK) this.#subscriptions.push({ filter, qos })
      return qos
    })
    this.requests++
    this.send(encodeFilterAnswer({ type, id, properties: EMPTY, codes: Buffer.from(codes) }, this.version))
  }
}
