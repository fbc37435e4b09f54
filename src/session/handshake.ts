import { type ClientHost, ClientRecord } from '../chain/client-record.ts'
import { type Decision, faultDenial } from '../chain/decision.ts'
import { type Denial, denial, deny } from '../chain/refusal.ts'
import { type Connect, connectVersion, readConnect, rewriteConnect, type WillFields } from '../wire/connect.ts'
import { type Connack, readConnack, readControlType } from '../wire/control.ts'
import { bytesOf, type Frame } from '../wire/framer.ts'
import { LARGEST_PACKET, Reason } from '../wire/protocol.ts'
import { REASON_OF } from './codes.ts'
import type { Contender, Ticket } from './connection-order.ts'
import type { SessionContext } from './context.ts'
import { brokerUnavailable, refusedByBroker } from './denials.ts'
import { keyOf } from './devices.ts'
import type { Closer, Ending } from './ending.ts'
import { Hold } from './inbox.ts'
import { HookMessage } from './message.ts'
import type { Pipeline } from './pipeline.ts'
import type { SessionState } from './state.ts'
import { amendConnack, widenConnect } from './terms.ts'
import { type UpstreamIdentity, upstreamIdentity } from './upstream.ts'
import { encodeWill, judgeWill } from './will.ts'

const EXPIRED = deny('the credentials have expired', {
  code: 'bad-credentials',
  detail: 'client.expiresAt is in the past',
})

export interface HandshakeOwner extends ClientHost, Pick<Closer, 'close' | 'expel'> {
  readonly contender: Contender
  /** Replaces the session's one deadline. Without arguments, it has none. */
  within(milliseconds?: number, otherwise?: () => void): void
  willIsRevoked(): boolean
  /** The device is connected. `sent` is the CONNACK for it. */
  opened(received: Buffer, sent: Buffer): void
}

/** From the device's CONNECT to the broker's CONNACK: the hooks, the will, the device's turn, and the dial. */
export class Handshake {
  /** Its place among the connections of its device. */
  ticket: Ticket | undefined
  /** Set once the proxy drains: the answer to a CONNECT that is still to come. */
  refusal: Ending | undefined
  readonly #up: Pipeline
  readonly #down: Pipeline
  readonly #state: SessionState
  readonly #context: SessionContext
  readonly #owner: HandshakeOwner

  constructor(up: Pipeline, down: Pipeline, context: SessionContext, owner: HandshakeOwner) {
    this.#up = up
    this.#down = down
    this.#state = up.state
    this.#context = context
    this.#owner = owner
  }

  begin(frame: Frame): void {
    const state = this.#state
    const { chain, devices } = this.#context
    const { sender: device } = this.#up
    state.sawConnect = true
    state.version = connectVersion(frame)
    readControlType(frame, state.version, 'up')
    const connect = readConnect(frame)
    const { properties } = connect
    device.packetMaximum = properties.get('maximumPacketSize') ?? LARGEST_PACKET
    device.aliasMaximum = properties.get('topicAliasMaximum') ?? 0
    if (this.refusal) {
      this.#owner.close(this.refusal)
      return
    }
    state.terms.problemInformation = properties.get('requestProblemInformation') !== 0
    state.terms.keepAlive = connect.keepAlive
    const hello = { ...connect, authenticationMethod: properties.get('authenticationMethod') }
    state.identify(new ClientRecord(this.#owner, state.peer, hello, chain.size))
    state.phase = { name: 'authorizing', connect: connect.bytes }
    // Each hook has its own time limit.
    this.#owner.within()
    const ticket = devices.order.arrive(this.#owner.contender, this.#credentialsOf(connect))
    this.ticket = ticket
    this.#up.received(frame)
    const asked = chain.decide(chain.steps.authConnect, state.client, undefined, 'connect', undefined)
    device.inbox.whenReady(asked, (decision) => {
      // A CONNACK can say "not now" as well as "no".
      const identity = decision?.denial ?? this.#settleIdentity()
      if ('action' in identity) this.refuse(identity)
      else this.#admitWill(connect, (will) => this.#queue(ticket, connect, identity, will))
    })
  }

  #credentialsOf({ id, username, password }: Connect): string {
    const { certificate, address } = this.#state.peer
    // Without a secret in the CONNECT, a hook may have gone by the address, or by a header.
    const secret = password?.length ? password.toString('latin1') : address
    return keyOf(id, username, certificate?.fingerprint256, secret)
  }

  #settleIdentity(): UpstreamIdentity | Denial {
    const { client, terms } = this.#state
    if (client.expiresAt !== undefined && client.expiresAt <= this.#context.clock.now()) {
      return denial('connect', undefined, 'auth', EXPIRED)
    }
    try {
      const identity = upstreamIdentity(client)
      terms.prefix = identity.prefix
      return identity
    } catch (error) {
      this.#context.chain.monitor.fault('hooks', 'authConnect', error, client)
      return faultDenial('connect', undefined, 'hooks')
    }
  }

  #admitWill({ will: view }: Connect, next: (will: WillFields | undefined) => void): void {
    if (!view) {
      next(undefined)
      return
    }
    const state = this.#state
    const context = this.#context
    // Set before it is judged, so that a reload in the meantime reviews it too.
    state.will = { view, revoked: false, revision: context.chain.revision }
    const message = new HookMessage(view, view.topic)
    this.#up.sender.inbox.whenReady(judgeWill(context, state, message, context.chain.steps.authPublish), (decision) => {
      if (state.closed) return
      const outcome = decision ?? encodeWill(context, state, view, message)
      if (!('kind' in outcome)) {
        next(outcome)
        return
      }
      state.will = undefined
      // A device that got in without its will would never know. One that is turned away tries again.
      if (outcome.kind === 'not-now') this.refuse(outcome.denial)
      else {
        this.#up.events.report(outcome.denial, 'up')
        if (context.denyAction === 'disconnect') this.#owner.expel(outcome.denial)
        else next(undefined)
      }
    })
  }

  #deviceKey(id: string): string | undefined {
    return id === '' ? undefined : keyOf(this.#context.brokerUrl(this.#state.peer), id)
  }

  #queue(ticket: Ticket, connect: Connect, identity: UpstreamIdentity, will: WillFields | undefined): void {
    const state = this.#state
    const { devices, limits } = this.#context
    if (state.closed) return
    const key = this.#deviceKey(identity.id)
    state.deviceKey = key ?? keyOf(state.peer.address, identity.username, '')
    devices.order.queue(ticket, key, limits.connectTimeout, () => {
      // A reload may have come while it waited.
      if (this.#owner.willIsRevoked()) state.will = undefined
      const properties = widenConnect(connect.properties, identity.prefix)
      this.#dial(connect, rewriteConnect(connect, { ...identity, will: state.will && will, properties }))
    })
  }

  #dial(connect: Connect, sent: Buffer): void {
    const state = this.#state
    const { sender: device, receiver: broker, events } = this.#up
    if (state.closed) return
    state.phase = { name: 'awaiting-connack', gaveNoId: connect.id === '' }
    this.#owner.within(this.#context.limits.connectTimeout, () => {
      const error = new Error('no CONNACK in time')
      if (!broker.link) events.dialFailed(error)
      this.refuse(brokerUnavailable(error.message))
    })
    this.#up.trace(connect.bytes, sent)
    this.#context.dial(state.peer).then(
      (link) => {
        if (state.closed) link.destroy()
        else if (this.ticket?.displaced) {
          link.destroy()
          this.#owner.contender.supersede()
        } else {
          broker.outbox.outlet.add(sent)
          broker.attach(link)
          broker.outbox.flush()
          device.inbox.free(Hold.handshake)
        }
      },
      (error) => {
        if (state.closed) return
        events.dialFailed(error)
        this.refuse(brokerUnavailable(error instanceof Error ? error.message : String(error)))
      },
    )
  }

  /** Takes the broker's CONNACK. */
  finish(frame: Frame): void {
    const state = this.#state
    const down = this.#down
    const { client, terms, phase } = state
    const { sender: broker, receiver: device } = down
    const connack = readConnack(frame, state.version)
    const { code, properties } = connack
    const received = bytesOf(frame)
    down.received(frame)
    if (code !== Reason.success) {
      state.will = undefined
      down.events.report(refusedByBroker('connect', undefined, code), 'down')
      device.dismissed = true
      down.passAs(received, this.#amend(received, connack, false))
      this.#owner.close({ cause: 'refused', reason: 'refused by the broker' })
      return
    }
    if (state.closed) return
    broker.packetMaximum = properties.get('maximumPacketSize') ?? LARGEST_PACKET
    broker.aliasMaximum = properties.get('topicAliasMaximum') ?? 0
    terms.keepAlive = properties.get('serverKeepAlive') ?? terms.keepAlive
    terms.sessionPresent = connack.sessionPresent
    const assigned = properties.get('assignedClientIdentifier') ?? ''
    const key = this.ticket?.line ? undefined : this.#deviceKey(assigned)
    if (client.id === '') client.id = assigned
    state.deviceKey = key ?? state.deviceKey
    state.phase = { name: 'accepted' }
    this.#owner.within()
    const { chain, devices } = this.#context
    if (this.ticket) devices.order.accepted(this.ticket, key)
    const owesId = phase.name === 'awaiting-connack' && phase.gaveNoId
    broker.inbox.whenReady(
      chain.decide(chain.steps.authSession, client, undefined, 'connect', undefined),
      (decision: Decision) => {
        if (decision) this.refuse(decision.denial)
        else this.#owner.opened(received, this.#amend(received, connack, owesId))
      },
    )
  }

  #amend(received: Buffer, connack: Connack, owesId: boolean): Buffer {
    const { version, terms, client } = this.#state
    if (version < 5) return received
    return amendConnack(received, connack, {
      prefix: terms.prefix,
      maxPacketSize: this.#context.limits.maxPacketSize,
      deviceMaximum: this.#up.sender.packetMaximum,
      widened: terms.prefix !== '' || this.#up.receiver.growth !== undefined,
      id: owesId ? client.id : undefined,
    })
  }

  refuse(refusal: Denial): void {
    const { closed, phase } = this.#state
    if (closed) return
    this.#up.events.report(refusal, phase.name === 'authorizing' ? 'up' : 'down')
    const cause = refusal.by === 'broker' && refusal.code === 'unavailable' ? 'broker' : 'refused'
    this.#owner.close({ cause, reason: refusal.reason, code: REASON_OF[refusal.code] })
  }
}
