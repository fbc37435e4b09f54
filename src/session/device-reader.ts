import { guessProtocol } from '../wire/connect.ts'
import { readControlType, readNotice, readPing } from '../wire/control.ts'
import { bytesOf, type Frame, firstByte } from '../wire/framer.ts'
import {
  AUTH,
  CONNECT,
  DISCONNECT,
  PINGREQ,
  PUBLISH,
  PUBREL,
  protocolError,
  Reason,
  SUBSCRIBE,
  UNSUBSCRIBE,
  WireError,
} from '../wire/protocol.ts'
import { GOODBYE } from '../wire/replies.ts'
import type { Closer } from './ending.ts'
import type { EndpointReader } from './endpoint.ts'
import type { Environment } from './environment.ts'
import type { Handlers } from './handlers.ts'
import { Hold } from './inbox.ts'
import type { Pipeline } from './pipeline.ts'

/** Hands each packet from the device to the part that deals with it. */
export class DeviceReader implements EndpointReader {
  readonly #up: Pipeline
  readonly #handlers: Handlers
  readonly #environment: Pick<Environment, 'limits' | 'clock'>
  readonly #closer: Closer

  constructor(up: Pipeline, handlers: Handlers, environment: Environment, closer: Closer) {
    this.#up = up
    this.#handlers = handlers
    this.#environment = environment
    this.#closer = closer
  }

  take(chunk: Buffer): void {
    const { sender: device, receiver: broker, state } = this.#up
    const { limits, clock } = this.#environment
    device.heardAt = clock.now()
    if (device.bytes === chunk.length && chunk.length > 0 && !mayBeConnect(chunk)) {
      this.#closer.close({ cause: 'protocol', reason: `the first bytes look like ${guessProtocol(chunk)}` })
      return
    }
    device.inbox.framer.limit = state.open
      ? limits.maxPacketSize
      : Math.min(limits.maxPacketSize, limits.maxConnectSize)
    const { writes } = broker.outbox
    this.#handlers.publishes.arriving(chunk)
    device.inbox.push(chunk)
    if (broker.outbox.writes === writes && state.open) this.#handlers.keepAlive.unheard()
  }

  step(): boolean {
    const { sender, state } = this.#up
    const { framer } = sender.inbox
    if (!state.open) return this.#stepInHandshake()
    if (!framer.next()) return false
    if (firstByte(framer) >> 4 === PUBLISH) this.#handlers.publishes.handle(framer)
    else this.#control(framer, readControlType(framer, state.version, 'up'))
    return true
  }

  #stepInHandshake(): boolean {
    const { sender: device, receiver: broker, state } = this.#up
    const { framer } = device.inbox
    const next = framer.peek()
    if (next === undefined) return false
    if (state.phase.name === 'awaiting-connect') {
      if (!framer.next()) return false
      this.#handlers.handshake.begin(framer)
    } else if (
      state.phase.name === 'awaiting-connack' &&
      broker.link &&
      state.client.authenticationMethod !== undefined &&
      isExchange(next)
    ) {
      if (!framer.next()) return false
      this.#control(framer, readControlType(framer, state.version, 'up'))
    } else device.inbox.hold(Hold.handshake)
    return true
  }

  #control(frame: Frame, type: number): void {
    const up = this.#up
    const handlers = this.#handlers
    switch (type) {
      case CONNECT:
        throw protocolError('a second CONNECT')
      case SUBSCRIBE:
      case UNSUBSCRIBE:
        if (handlers.publishes.withholds === 'all') up.drop(frame)
        else up.sender.inbox.run(handlers.subscriptions.request(frame))
        return
      case DISCONNECT:
        this.#disconnect(frame)
        return
      case PINGREQ:
      case AUTH:
        if (type === AUTH) readNotice(frame, type, up.state.version)
        else {
          readPing(frame)
          handlers.keepAlive.devicePinged()
        }
        up.received(frame)
        up.pass(frame)
        return
      case PUBREL:
        handlers.publishes.acknowledgements.release(frame)
        return
      default:
        handlers.deliveries.acknowledgements.answer(frame, type)
    }
  }

  #disconnect(frame: Frame): void {
    const up = this.#up
    const { state } = up
    const { code } = readNotice(frame, DISCONNECT, state.version)
    up.received(frame)
    // Any other code than 0 has the broker publish the will.
    if (code !== Reason.success && this.#handlers.willIsRevoked()) up.passAs(bytesOf(frame), GOODBYE)
    else up.pass(frame)
    state.will = undefined
    this.#closer.deviceLeft({ cause: 'client', reason: 'the client disconnected' })
  }

  exhausted(): void {
    const { sender, state } = this.#up
    // A device that only shut its sending side is still owed its CONNACK.
    if (state.phase.name === 'awaiting-connack') sender.inbox.hold(Hold.handshake)
    else this.#closer.deviceLeft({ cause: 'lost', reason: 'the connection was lost', error: sender.inbox.error })
  }

  fail(error: unknown): void {
    if (error instanceof WireError) this.#closer.close({ cause: 'protocol', reason: error.message, code: error.code })
    else this.#closer.close({ cause: 'internal', reason: 'internal error', code: Reason.unspecified, error })
  }
}

const isExchange = (first: number): boolean => first >> 4 === AUTH || first >> 4 === DISCONNECT

/** MQTT 3.1 ignores a CONNECT's flags. A TLS handshake, which begins 0x16 0x03, is too short to be one. */
const mayBeConnect = (chunk: Buffer): boolean =>
  (chunk[0] as number) >> 4 === CONNECT && !(chunk[0] === 0x16 && chunk[1] === 0x03)
