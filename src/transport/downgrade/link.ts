import type { Eventually } from '../../runtime/eventually.ts'
import { countBuffer } from '../../runtime/memory/buffers.ts'
import type { Connect } from '../../wire/connect.ts'
import { readConnack, readControlType, readNotice } from '../../wire/control.ts'
import { EMPTY } from '../../wire/encode.ts'
import { type Frame, Framer, firstByte } from '../../wire/framer.ts'
import type { Link, LinkListener } from '../../wire/link.ts'
import { Outlet } from '../../wire/outlet.ts'
import { CONNACK, DISCONNECT, protocolError, type QoS, Reason, WireError } from '../../wire/protocol.ts'
import { encodeConnack, encodeDisconnect, GOODBYE } from '../../wire/replies.ts'
import { connackReason } from './codes.ts'
import { discardSession } from './discard.ts'
import { Terms } from './terms.ts'
import { Translator } from './translator.ts'

export interface OldBroker {
  /** Or what finds it out, where it depends on the broker's version. */
  maximumQoS: QoS | (() => Eventually<QoS>)
  /** The most that a subscription is granted in a session that the broker keeps. */
  keptQoS: QoS
  /** Another connection for the same device. */
  dial(): Promise<Link>
  /** By client id, the link that may still discard that session. A newer CONNECT with the id takes it out. */
  owners: Map<string, Link>
}

/**
 * MQTT 5 says apart whether a session starts clean and whether it is kept, and 3.1.1 has one flag for both. Where the two
 * differ, the first connection is made for one of them:
 * - `discarding`: a clean start that is to be kept. A clean connection discards the old session.
 * - `looking`: a session that is to be resumed, but not kept. If there is none, a clean connection serves instead.
 */
type Purpose = 'serving' | 'discarding' | 'looking'

type Phase =
  | { name: 'awaiting-qos' }
  | { name: 'connecting'; purpose: Purpose }
  | { name: 'reconnecting' }
  | { name: 'open'; translator: Translator }
  | { name: 'ending'; translator?: Translator }
  | { name: 'closed' }

/** A link that speaks MQTT 5 to its listener, over links to a broker that speaks 3.1.1. */
export class DowngradedLink implements Link {
  readonly #terms: Terms
  readonly #broker: OldBroker
  readonly #fromClient = new Framer()
  readonly #fromBroker = new Framer(countBuffer)
  readonly #toClient = new Outlet()
  readonly #toBroker = new Outlet()
  #link: Link | undefined
  #listener: LinkListener | undefined
  #phase: Phase = { name: 'awaiting-qos' }
  /** Whether the broker keeps the session, and whether the client wants that. */
  #kept = false
  #keep: boolean
  #paused = false
  #reading = true
  /** `write` has returned false, because its packets have to wait for the CONNACK or for `#work`. */
  #heldBack = false
  #work: Iterator<void> | undefined
  #endsAfterWork = false
  #delivering = false
  #error: Error | undefined
  /** Set once the broker's last link has ended. Resolves when the listener has been told. */
  #ended: Promise<void> | undefined

  constructor(link: Link, connect: Connect, broker: OldBroker) {
    const terms = new Terms(connect)
    this.#link = link
    this.#terms = terms
    this.#broker = broker
    this.#keep = terms.persistent
  }

  attach(listener: LinkListener): void {
    const link = this.#link
    this.#listener = listener
    if (!link || this.#phase.name !== 'awaiting-qos') return
    this.#use(link)
    const { maximumQoS } = this.#broker
    const qos = typeof maximumQoS === 'number' ? maximumQoS : maximumQoS()
    if (typeof qos === 'number') this.#begin(link, qos)
    else void qos.then((known) => this.#begin(link, known))
  }

  write(buffers: Buffer[]): boolean {
    const { name } = this.#phase
    if (name === 'ending' || name === 'closed' || this.#endsAfterWork) return true
    for (const buffer of buffers) this.#fromClient.push(buffer)
    if (name === 'open' && !this.#work) return this.#passToBroker()
    this.#heldBack = true
    return false
  }

  peerGone(): boolean {
    return this.#phase.name === 'open' && (this.#link?.peerGone?.() ?? false)
  }

  pause(): void {
    this.#paused = true
    this.#updateReading()
  }

  resume(): void {
    this.#paused = false
    this.#updateReading()
  }

  end(): void {
    const phase = this.#phase
    if (phase.name === 'ending' || phase.name === 'closed') return
    // A client that was never told that it is connected leaves no will.
    if (phase.name === 'connecting') this.#toBroker.add(GOODBYE)
    if (this.#work) this.#endsAfterWork = true
    else this.#hangUp()
  }

  destroy(): void {
    this.#phase = { name: 'closed' }
    if (this.#link) this.#link.destroy()
    else this.#closeWithoutLink()
  }

  // The handshake.

  #begin(link: Link, maximumQoS: QoS): void {
    if (this.#phase.name !== 'awaiting-qos') return
    const terms = this.#terms
    terms.maximumQoS = maximumQoS
    const refusal = terms.refusal()
    if (refusal) {
      this.#refuse(refusal.code, terms.reason(refusal.message))
      return
    }
    const oneFlagServes = terms.assigned || terms.cleanStart !== terms.persistent
    const purpose = oneFlagServes ? 'serving' : terms.cleanStart ? 'discarding' : 'looking'
    if (terms.persistent || purpose === 'looking') this.#broker.owners.set(terms.id, this)
    else this.#broker.owners.delete(terms.id)
    this.#connect(link, purpose)
  }

  #use(link: Link): void {
    const current = (): boolean => this.#link === link
    this.#link = link
    this.#reading = true
    link.attach({
      onData: (chunk) => current() && this.#read(chunk),
      onEnd: (error) => current() && this.#linkEnded(link, error),
      onDrain: () => current() && this.#phase.name === 'open' && !this.#work && this.#listener?.onDrain(),
      onClose: () => current() && this.#ended?.then(() => this.#listener?.onClose()),
    })
    this.#updateReading()
  }

  #connect(link: Link, purpose: Purpose): void {
    const terms = this.#terms
    this.#phase = { name: 'connecting', purpose }
    const clean = purpose === 'serving' && !terms.persistent
    link.write([purpose === 'discarding' ? terms.discardingConnect() : terms.connect(clean)])
  }

  #connack(frame: Frame, purpose: Purpose): void {
    const terms = this.#terms
    if (readControlType(frame, 4, 'down') !== CONNACK) throw protocolError('another packet came before the CONNACK')
    const { code, sessionPresent } = readConnack(frame, 4)
    if (code !== 0) this.#refuse(connackReason(code), EMPTY)
    else if (purpose === 'discarding' || (purpose === 'looking' && !sessionPresent)) {
      this.#phase = { name: 'reconnecting' }
      this.#link?.write([GOODBYE])
      this.#link?.end()
    } else {
      const resumed = sessionPresent && !terms.cleanStart
      this.#kept = terms.persistent || purpose === 'looking'
      terms.subscriptionQoS = Math.min(terms.maximumQoS, this.#kept ? this.#broker.keptQoS : 2)
      this.#phase = { name: 'open', translator: new Translator(terms, resumed, this.#toClient, this.#toBroker) }
      this.#toClient.add(terms.accepted(resumed))
    }
  }

  #refuse(code: number, properties: Buffer): void {
    this.#toClient.add(encodeConnack(5, false, code, properties))
    this.#hangUp()
    this.#deliverSoon()
  }

  #reconnect(previous: Link): void {
    this.#link = undefined
    previous.destroy()
    this.#fromBroker.clear()
    this.#broker.dial().then(
      (link) => {
        if (this.#phase.name !== 'reconnecting') link.destroy()
        else if (this.#ownsSession) {
          this.#use(link)
          this.#connect(link, 'serving')
        } else {
          link.destroy()
          this.#fail(new Error('a newer connection has the same client id'))
        }
      },
      (error: Error) => this.#fail(error),
    )
  }

  get #ownsSession(): boolean {
    return this.#broker.owners.get(this.#terms.id) === this
  }

  // Toward the broker.

  #passToBroker(): boolean {
    const framer = this.#fromClient
    try {
      while (this.#phase.name === 'open') {
        if (this.#work && !this.#work.next().done) {
          this.#heldBack = true
          setImmediate(() => this.#passHeld())
          break
        }
        this.#work = undefined
        if (!framer.next()) {
          if (this.#endsAfterWork) this.#hangUp()
          break
        }
        if (firstByte(framer) >> 4 === DISCONNECT) this.#disconnect(framer)
        else this.#work = this.#phase.translator.fromClient(framer)
      }
    } catch (error) {
      if (!(error instanceof WireError)) throw error
      this.#toClient.add(encodeDisconnect(error.code, this.#terms.reason(error.message)))
      this.#hangUp()
    }
    this.#deliverSoon()
    return this.#flushToBroker() && !this.#heldBack
  }

  #passHeld(): void {
    this.#heldBack = false
    if (this.#phase.name === 'open' && this.#passToBroker()) this.#listener?.onDrain()
  }

  #disconnect(frame: Frame): void {
    const { code, properties } = readNotice(frame, DISCONNECT, 5)
    const expiry = properties.get('sessionExpiryInterval')
    if (expiry && !this.#terms.persistent) throw protocolError('a Session Expiry Interval of 0 cannot be raised')
    if (expiry === 0) this.#keep = false
    // A 3.1.1 broker publishes the will only if the connection ends without a DISCONNECT.
    if (code === Reason.success || !this.#terms.hasWill) this.#toBroker.add(GOODBYE)
    this.#hangUp()
  }

  #flushToBroker(): boolean {
    const parts = this.#toBroker.take()
    return !parts || (this.#link?.write(parts) ?? true)
  }

  #hangUp(): void {
    const phase = this.#phase
    this.#phase = phase.name === 'open' ? { name: 'ending', translator: phase.translator } : { name: 'ending' }
    this.#fromClient.clear()
    this.#flushToBroker()
    if (this.#link) this.#link.end()
    else this.#closeWithoutLink()
  }

  // Toward the client.

  #read(chunk: Buffer): void {
    const framer = this.#fromBroker
    framer.push(chunk)
    try {
      while (framer.next()) {
        const phase = this.#phase
        if (phase.name === 'connecting') this.#connack(framer, phase.purpose)
        else if (phase.name === 'open') phase.translator.fromBroker(framer)
        else if (phase.name === 'ending') phase.translator?.fromBrokerAtEnd(framer)
      }
    } catch (error) {
      if (!(error instanceof WireError)) throw error
      framer.clear()
      this.#fail(new Error(`the broker broke the protocol: ${error.message}`))
    }
    this.#flushToBroker()
    this.#deliver()
    if (this.#heldBack && !this.#work && this.#phase.name === 'open') this.#passHeld()
  }

  // A session expects no call back from `write`.
  #deliverSoon(): void {
    if (this.#delivering) return
    this.#delivering = true
    queueMicrotask(() => {
      this.#delivering = false
      if (!this.#ended) this.#deliver()
    })
  }

  #deliver(): void {
    for (const part of this.#toClient.take() ?? []) this.#listener?.onData(part)
    this.#updateReading()
  }

  #updateReading(): void {
    const phase = this.#phase
    const reading = !this.#paused && !(phase.name === 'open' && phase.translator.full)
    if (reading === this.#reading) return
    this.#reading = reading
    if (reading) this.#link?.resume()
    else this.#link?.pause()
  }

  // The end.

  #fail(error: Error): void {
    this.#error ??= error
    this.destroy()
  }

  #linkEnded(link: Link, error: Error | undefined): void {
    const phase = this.#phase
    if (phase.name === 'reconnecting') {
      this.#reconnect(link)
      return
    }
    // Where the broker closed first, the device may have connected elsewhere, and the session is then that connection's.
    const discards = phase.name === 'ending' && this.#kept && !this.#keep && this.#ownsSession
    if (phase.name !== 'closed') link.end()
    this.#phase = { name: 'closed' }
    this.#deliver()
    const discarded = discards
      ? discardSession(this.#broker.dial, this.#terms.discardingConnect(), () => this.#ownsSession)
      : undefined
    this.#finish(discarded, error)
  }

  #closeWithoutLink(): void {
    if (this.#ended) return
    this.#phase = { name: 'closed' }
    void this.#finish(undefined, undefined).then(() => this.#listener?.onClose())
  }

  /** The listener hears of the end only after `before`, since the device's next CONNECT waits for that. */
  #finish(before: Promise<void> | undefined, error: Error | undefined): Promise<void> {
    this.#ended = Promise.resolve(before).then(() => {
      if (this.#ownsSession) this.#broker.owners.delete(this.#terms.id)
      this.#listener?.onEnd(this.#error ?? error)
    })
    return this.#ended
  }
}
