import { guessProtocol } from '../wire/connect.ts'
import { readControlType, readNotice, readPing } from '../wire/control.ts'
import { EMPTY } from '../wire/encode.ts'
import { bytesOf, type Frame } from '../wire/framer.ts'
import {
  AUTH,
  CONNECT,
  DISCONNECT,
  PINGREQ,
  protocolError,
  Reason,
  SUBSCRIBE,
  UNSUBSCRIBE,
  WireError,
} from '../wire/protocol.ts'
import { encodeConnack, encodeDisconnect, GOODBYE, reasonProperties } from '../wire/replies.ts'
import { connackCode, disconnectCode } from './codes.ts'
import type { Ending } from './ending.ts'
import { beginHandshake } from './handshake.ts'
import { KeepAlive } from './keep-alive.ts'
import { Publishes } from './publishes.ts'
import type { Session } from './session.ts'
import { Hold, Side } from './side.ts'

// The most that a reply of ours takes beside its properties and its codes.
const REPLY_OVERHEAD = 10

/** The device's end of a session, and the pipeline from it to the broker. */
export class DeviceSide extends Side {
  readonly publishes: Publishes = new Publishes(this)
  /** When the device last sent anything. */
  heardAt: number
  keepAlive: KeepAlive | undefined
  /** The broker has told it why its connection ends. */
  dismissed = false

  constructor(session: Session) {
    super(session, 'up')
    this.heardAt = session.context.clock.now()
  }

  get opposite(): Side {
    return this.session.broker
  }

  override onData(chunk: Buffer): void {
    const { session } = this
    const { limits, clock } = session.context
    this.heardAt = clock.now()
    if (this.bytes === 0 && chunk.length > 0 && !mayBeConnect(chunk)) {
      // A connection that has sent no bytes is taken for a probe, and is not logged.
      this.bytes = chunk.length
      session.close({ cause: 'protocol', reason: `the first bytes look like ${guessProtocol(chunk)}` })
    }
    this.framer.limit = session.open ? limits.maxPacketSize : Math.min(limits.maxPacketSize, limits.maxConnectSize)
    const { writes } = session.broker
    super.onData(chunk)
    if (session.broker.writes === writes) this.keepBrokerAlive()
  }

  /** The device has been active, and the broker has heard nothing of it. */
  keepBrokerAlive(): void {
    const { session } = this
    if (!session.open || this.finished || session.terms.keepAlive === 0) return
    this.keepAlive ??= new KeepAlive(session)
    this.keepAlive.unheard()
  }

  protected greet(): boolean {
    const { framer, session } = this
    const next = framer.peek()
    if (next === undefined) return false
    if (session.phase.name === 'awaiting-connect') {
      if (!framer.next()) return false
      beginHandshake(session, framer)
    } else if (
      session.phase.name === 'awaiting-connack' &&
      session.broker.linked &&
      session.client.authenticationMethod !== undefined &&
      isExchange(next)
    ) {
      if (!framer.next()) return false
      this.handleControl(framer, readControlType(framer, session.version, 'up'))
    } else this.hold(Hold.handshake)
    return true
  }

  protected handleControl(frame: Frame, type: number): void {
    const { session } = this
    switch (type) {
      case CONNECT:
        throw protocolError('a second CONNECT')
      case SUBSCRIBE:
      case UNSUBSCRIBE:
        session.subscriptions.request(frame)
        return
      case DISCONNECT:
        this.#disconnect(frame)
        return
      case PINGREQ:
      case AUTH:
        if (type === AUTH) readNotice(frame, type, session.version)
        else readPing(frame)
        this.received(frame)
        this.pass(frame)
        return
      default:
        this.handleAck(frame, type)
    }
  }

  #disconnect(frame: Frame): void {
    const { session } = this
    const code = readNotice(frame, DISCONNECT, session.version)
    this.received(frame)
    // Any other code than 0 has the broker publish the will.
    if (code !== Reason.success && session.will?.revoked) this.passAs(bytesOf(frame), GOODBYE)
    else this.pass(frame)
    session.will = undefined
    session.deviceLeft({ cause: 'client', reason: 'the client disconnected' })
  }

  protected exhausted(): void {
    const { session, error } = this
    // A device that only shut its sending side is still owed its CONNACK.
    if (session.phase.name === 'awaiting-connack') this.hold(Hold.handshake)
    else session.deviceLeft({ cause: 'lost', reason: 'the connection was lost', error })
  }

  protected fail(error: unknown): void {
    const { session } = this
    if (error instanceof WireError) session.close({ cause: 'protocol', reason: error.message, code: error.code })
    else session.close({ cause: 'internal', reason: 'internal error', code: Reason.unspecified, error })
  }

  /** A reason string for an acknowledgement with this many codes, unless the device's CONNECT forbids it. */
  problem(reason: string, codes = 1): Buffer {
    return this.session.terms.problemInformation ? this.#fitting(reason, codes) : EMPTY
  }

  #fitting(reason: string, codes: number): Buffer {
    const properties = reasonProperties(reason)
    return properties.length + codes + REPLY_OVERHEAD <= this.packetMaximum ? properties : EMPTY
  }

  /** Tells the device why its connection ends, as far as its version can. */
  sayWhy({ code, reason }: Ending, connected: boolean): void {
    if (code === undefined || this.dismissed) return
    const { version } = this.session
    const properties = this.#fitting(reason, 1)
    if (connected) {
      if (version === 5) this.reply(encodeDisconnect(disconnectCode(code), properties))
      return
    }
    const refusal = connackCode(code, version)
    if (refusal !== undefined) this.reply(encodeConnack(version, false, refusal, properties))
  }
}

const isExchange = (first: number): boolean => first >> 4 === AUTH || first >> 4 === DISCONNECT

/** MQTT 3.1 ignores a CONNECT's flags. A TLS handshake, which begins 0x16 0x03, is too short to be one. */
const mayBeConnect = (chunk: Buffer): boolean =>
  (chunk[0] as number) >> 4 === CONNECT && !(chunk[0] === 0x16 && chunk[1] === 0x03)
