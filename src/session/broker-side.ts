import { readControlType, readNotice, readPing } from '../wire/control.ts'
import { type Frame, firstByte } from '../wire/framer.ts'
import {
  AUTH,
  CONNACK,
  DISCONNECT,
  PINGRESP,
  packetName,
  protocolError,
  Reason,
  SUBACK,
  UNSUBACK,
  WireError,
} from '../wire/protocol.ts'
import { brokerUnavailable } from './denials.ts'
import { finishHandshake } from './handshake.ts'
import { Publishes } from './publishes.ts'
import type { Session } from './session.ts'
import { Side } from './side.ts'

/** The broker's end of a session, and the pipeline from it to the device. */
export class BrokerSide extends Side {
  readonly publishes: Publishes = new Publishes(this)

  constructor(session: Session) {
    super(session, 'down')
  }

  get opposite(): Side {
    return this.session.device
  }

  protected greet(): boolean {
    const { framer, session } = this
    const next = framer.peek()
    if (next === undefined) return false
    if (next >> 4 !== CONNACK && next >> 4 !== AUTH)
      throw protocolError(`a ${packetName(next >> 4).toUpperCase()} before the CONNACK`)
    if (!framer.next()) return false
    const type = readControlType(framer, session.version, 'down')
    if (type === CONNACK) finishHandshake(session, framer)
    else this.handleControl(framer, type)
    return true
  }

  protected handleControl(frame: Frame, type: number): void {
    const { session } = this
    switch (type) {
      case CONNACK:
        throw protocolError('a second CONNACK')
      case SUBACK:
      case UNSUBACK:
        session.subscriptions.answer(frame)
        return
      case PINGRESP:
        readPing(frame)
        this.received(frame)
        if (session.device.keepAlive?.claimResponse()) this.drop(frame)
        else this.pass(frame)
        return
      case AUTH:
      case DISCONNECT:
        this.#notice(frame)
        return
      default:
        this.handleAck(frame, type)
    }
  }

  #notice(frame: Frame): void {
    const type = firstByte(frame) >> 4
    const code = readNotice(frame, type, this.session.version)
    this.received(frame)
    if (type === DISCONNECT) this.session.device.dismissed = true
    this.pass(frame)
    if (type === DISCONNECT) {
      this.session.close({
        cause: 'broker',
        reason: `the broker disconnected the client with code 0x${code.toString(16)}`,
      })
    }
  }

  protected exhausted(): void {
    const { session, error } = this
    if (session.open) session.close({ cause: 'broker', reason: 'the broker closed the connection', error })
    else
      session.refuseConnect(
        brokerUnavailable(`it closed the connection without a CONNACK${error ? `: ${error.message}` : ''}`),
      )
  }

  protected fail(error: unknown): void {
    const { session } = this
    const code = session.open ? Reason.unspecified : Reason.unavailable
    // The device is not told what was wrong, which may quote a topic that is not its own.
    if (error instanceof WireError)
      session.close({ cause: 'protocol', reason: 'the broker broke the protocol', code, error })
    else session.close({ cause: 'internal', reason: 'internal error', code, error })
  }
}
