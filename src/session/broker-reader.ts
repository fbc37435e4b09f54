import { readControlType, readNotice, readPing } from '../wire/control.ts'
import { bytesOf, type Frame, firstByte } from '../wire/framer.ts'
import {
  AUTH,
  CONNACK,
  DISCONNECT,
  LARGEST_PACKET,
  PINGRESP,
  PUBLISH,
  PUBREL,
  packetName,
  protocolError,
  Reason,
  SUBACK,
  UNSUBACK,
  WireError,
} from '../wire/protocol.ts'
import { brokerUnavailable } from './denials.ts'
import type { Closer } from './ending.ts'
import type { EndpointReader } from './endpoint.ts'
import type { Handlers } from './handlers.ts'
import type { Pipeline } from './pipeline.ts'
import { amendDisconnect } from './terms.ts'

/** Hands each packet from the broker to the part that deals with it. */
export class BrokerReader implements EndpointReader {
  readonly #down: Pipeline
  readonly #handlers: Handlers
  readonly #closer: Pick<Closer, 'close'>

  constructor(down: Pipeline, handlers: Handlers, closer: Pick<Closer, 'close'>) {
    this.#down = down
    this.#handlers = handlers
    this.#closer = closer
  }

  take(chunk: Buffer): void {
    this.#down.sender.inbox.push(chunk)
  }

  step(): boolean {
    const { sender, state } = this.#down
    const { framer } = sender.inbox
    if (!state.open) return this.#stepInHandshake()
    if (!framer.next()) return false
    if (firstByte(framer) >> 4 === PUBLISH) this.#handlers.deliveries.handle(framer)
    else this.#control(framer, readControlType(framer, state.version, 'down'))
    return true
  }

  #stepInHandshake(): boolean {
    const { sender, state } = this.#down
    const { framer } = sender.inbox
    const next = framer.peek()
    if (next === undefined) return false
    if (next >> 4 !== CONNACK && next >> 4 !== AUTH)
      throw protocolError(`a ${packetName(next >> 4).toUpperCase()} before the CONNACK`)
    if (!framer.next()) return false
    const type = readControlType(framer, state.version, 'down')
    if (type === CONNACK) this.#handlers.handshake.finish(framer)
    else this.#control(framer, type)
    return true
  }

  #control(frame: Frame, type: number): void {
    const down = this.#down
    const handlers = this.#handlers
    switch (type) {
      case CONNACK:
        throw protocolError('a second CONNACK')
      case SUBACK:
      case UNSUBACK:
        down.sender.inbox.run(handlers.subscriptions.answer(frame))
        return
      case PINGRESP:
        readPing(frame)
        down.received(frame)
        if (handlers.keepAlive.claimResponse()) down.drop(frame)
        else down.pass(frame)
        return
      case AUTH:
        readNotice(frame, type, down.state.version)
        down.received(frame)
        down.pass(frame)
        return
      case DISCONNECT:
        this.#disconnect(frame)
        return
      case PUBREL:
        handlers.deliveries.acknowledgements.release(frame)
        return
      default:
        handlers.publishes.acknowledgements.answer(frame, type)
    }
  }

  #disconnect(frame: Frame): void {
    const down = this.#down
    const { receiver: device, state } = down
    const outcome = readNotice(frame, DISCONNECT, state.version)
    const received = bytesOf(frame)
    down.received(frame)
    device.dismissed = true
    down.passAs(received, amendDisconnect(received, outcome, down.widened ? device.packetMaximum : LARGEST_PACKET))
    const reason = `the broker disconnected the client with code 0x${outcome.code.toString(16)}`
    this.#closer.close({ cause: 'broker', reason })
  }

  exhausted(): void {
    const { sender, state } = this.#down
    const { error } = sender.inbox
    if (state.open) this.#closer.close({ cause: 'broker', reason: 'the broker closed the connection', error })
    else {
      const detail = `it closed the connection without a CONNACK${error ? `: ${error.message}` : ''}`
      this.#handlers.handshake.refuse(brokerUnavailable(detail))
    }
  }

  fail(error: unknown): void {
    const code = this.#down.state.open ? Reason.unspecified : Reason.unavailable
    // The device is not told what was wrong, which may quote a topic that is not its own.
    if (error instanceof WireError)
      this.#closer.close({ cause: 'protocol', reason: 'the broker broke the protocol', code, error })
    else this.#closer.close({ cause: 'internal', reason: 'internal error', code, error })
  }
}
