import type { Action, Denial } from '../../chain/refusal.ts'
import { readConnack } from '../../wire/control.ts'
import { EMPTY, encodeFrame, field, uint } from '../../wire/encode.ts'
import type { Frame } from '../../wire/framer.ts'
import { encodeProperty, Property } from '../../wire/properties.ts'
import { CONNACK, CONNECT, Reason, SUBACK, SUBSCRIBE, UNSUBACK, UNSUBSCRIBE } from '../../wire/protocol.ts'
import { GOODBYE } from '../../wire/replies.ts'
import { readFilterAnswer } from '../../wire/subscribe.ts'
import { propertyBytes } from '../messaging/outgoing.ts'
import type { BrokerEnd } from './broker.ts'
import { Endpoint, payloadBytes } from './endpoint.ts'
import type { ConnectOptions, Outcome, TestDevice, TestMessage } from './types.ts'

const CONNECT_OPTIONS =
  'id, username, password, version, will, attributes, address, listener, certificate, headers and query'

/** A device, and what the proxy has made of it. */
export class DeviceEnd extends Endpoint {
  readonly received: TestMessage[] = []
  readonly denials: Denial[] = []
  connackCode: number | undefined
  broker: BrokerEnd | undefined

  protected onMessage(message: TestMessage): void {
    this.received.push(message)
  }

  protected onControl(frame: Frame, type: number): void {
    if (type === CONNACK) this.connackCode = readConnack(frame, this.version).code
    if (type === SUBACK || type === UNSUBACK) {
      const { id, codes } = readFilterAnswer(frame, this.version)
      this.answers.set(id, codes[0])
    }
  }

  /** With a clean start, and no keep-alive. */
  sendConnect({ id = '', username, password, version = 5, will, ...others }: ConnectOptions): void {
    const [unknown] = Object.keys(others)
    if (unknown) throw new TypeError(`unknown option "${unknown}"; connect takes ${CONNECT_OPTIONS}`)
    this.version = version
    let flags = 0x02
    const tail = [field(id)]
    if (will) {
      const { willDelayInterval: delay, ...rest } = will.properties ?? {}
      const delayBytes = delay === undefined ? EMPTY : encodeProperty(Property.willDelayInterval, delay)
      flags |= 0x04 | ((will.qos ?? 1) << 3) | (will.retain ? 0x20 : 0)
      tail.push(this.properties(Buffer.concat([delayBytes, propertyBytes(rest)])))
      tail.push(field(will.topic), field(payloadBytes(will.payload)))
    }
    if (username !== undefined) flags |= 0x80
    if (password !== undefined) flags |= 0x40
    for (const value of [username, password]) if (value !== undefined) tail.push(field(value))
    const head = [field(version === 3 ? 'MQIsdp' : 'MQTT'), Buffer.from([version, flags, 0, 0]), this.properties()]
    this.send(encodeFrame(CONNECT << 4, [...head, ...tail]))
  }

  sendRequest(type: number, id: number, filter: string, options = EMPTY): void {
    this.send(encodeFrame((type << 4) | 2, [uint(id, 2), this.properties(), field(filter), options]))
  }

  /** The first of this action, among those from this place in `denials` on. */
  denialOf(action: Action, from = 0): Denial | undefined {
    return this.denials.slice(from).find((denial) => denial.action === action && !denial.shadow)
  }
}

/** Connects it. `settle` waits for the hooks that have to do with this device. */
export async function driveDevice(
  end: DeviceEnd,
  hello: ConnectOptions,
  settle: () => Promise<void>,
): Promise<TestDevice> {
  end.sendConnect(hello)
  await settle()
  const accepted = end.connackCode === Reason.success
  // One at a time, so that each outcome is that of its own packet.
  let turn: Promise<unknown> = Promise.resolve()

  function exchange(action: Action, send: (id: number, broker: BrokerEnd) => void): Promise<Outcome> {
    const outcome = turn.then(async () => {
      const { broker } = end
      if (!broker || end.ended) {
        const refused = end.denials.findLast(({ shadow }) => !shadow)
        throw new Error(`the device is not connected${refused ? `; its last refusal was "${refused.reason}"` : ''}`)
      }
      const sender = action === 'receive' ? broker : end
      const arrivals = () => (action === 'receive' ? end.messages : broker.messages + broker.requests)
      const [id, arrived, denied] = [sender.nextId(), arrivals(), end.denials.length]
      send(id, broker)
      await settle()
      const code = sender.answers.get(id)
      sender.answers.delete(id)
      return { allowed: arrivals() > arrived, code, denial: end.denialOf(action, denied) }
    })
    turn = outcome.catch(() => {})
    return outcome
  }

  return {
    connack: { allowed: accepted, code: end.connackCode, denial: end.denialOf('connect') },
    get connected() {
      return accepted && !end.ended
    },
    upstream: end.broker?.seen,
    received: end.received,
    publish: (topic, payload, options) => exchange('publish', (id) => end.sendMessage(id, topic, payload, options)),
    deliver: (topic, payload, options) =>
      exchange('receive', (id, broker) => broker.sendMessage(id, topic, payload, options)),
    subscribe: (filter, { qos = 1 } = {}) =>
      exchange('subscribe', (id) => end.sendRequest(SUBSCRIBE, id, filter, uint(qos, 1))),
    unsubscribe: (filter) => exchange('unsubscribe', (id) => end.sendRequest(UNSUBSCRIBE, id, filter)),
    async disconnect() {
      await turn
      end.send(GOODBYE)
      await settle()
    },
    async drop() {
      end.hangUp()
      await settle()
    },
  }
}
