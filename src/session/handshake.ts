// From the device's CONNECT to the broker's CONNACK: hooks, the will, the dial, and the terms that both sides named.
import { type Decision, faultDenial } from '../chain/chain.ts'
import { ClientRecord } from '../chain/client-record.ts'
import { type Denial, denial, deny } from '../chain/refusal.ts'
import { type Connect, connectVersion, readConnect, rewriteConnect, type WillFields } from '../wire/connect.ts'
import { type Connack, readConnack, readControlType } from '../wire/control.ts'
import { bytesOf, type Frame } from '../wire/framer.ts'
import { Properties, Property } from '../wire/properties.ts'
import { CONNACK, LARGEST_PACKET, Reason } from '../wire/protocol.ts'
import { encodeConnack } from '../wire/replies.ts'
import { brokerUnavailable, refusedByBroker } from './denials.ts'
import { HookMessage } from './message.ts'
import type { Session } from './session.ts'
import { Hold } from './side.ts'
import { type UpstreamIdentity, upstreamIdentity } from './upstream.ts'
import { encodeWill, judgeWill } from './will.ts'

const EXPIRED = deny('the credentials have expired', {
  code: 'bad-credentials',
  detail: 'client.expiresAt is in the past',
})

export function beginHandshake(session: Session, frame: Frame): void {
  const { device, terms, context } = session
  const { chain } = context
  session.version = connectVersion(frame)
  readControlType(frame, session.version, 'up')
  const connect = readConnect(frame)
  const { properties } = connect
  device.packetMaximum = properties.get('maximumPacketSize') ?? LARGEST_PACKET
  device.aliasMaximum = properties.get('topicAliasMaximum') ?? 0
  terms.problemInformation = properties.get('requestProblemInformation') !== 0
  terms.keepAlive = connect.keepAlive
  const hello = { ...connect, authenticationMethod: properties.get('authenticationMethod') }
  session.authorizing(new ClientRecord(session, session.peer, hello, chain.size), connect.bytes)
  device.received(frame)
  device.whenReady(
    chain.decide(chain.steps.authConnect, session.client, undefined, 'connect', undefined),
    (refused) => {
      const identity = refused ?? settleIdentity(session)
      if ('action' in identity) session.refuseConnect(identity)
      else admitWill(session, connect, (will) => dial(session, connect, rewriteConnect(connect, { ...identity, will })))
    },
  )
}

function settleIdentity(session: Session): UpstreamIdentity | Denial {
  const { client, context } = session
  if (client.expiresAt !== undefined && client.expiresAt <= context.clock.now()) {
    return denial('connect', undefined, 'auth', EXPIRED)
  }
  try {
    const identity = upstreamIdentity(client)
    session.terms.prefix = identity.prefix
    return identity
  } catch (error) {
    context.chain.monitor.fault('hooks', 'authConnect', error, client)
    return faultDenial('connect', undefined, 'hooks')
  }
}

function admitWill(session: Session, { will: view }: Connect, next: (will: WillFields | undefined) => void): void {
  if (!view) {
    next(undefined)
    return
  }
  // Set before it is judged, so that a reload in the meantime reviews it too.
  session.will = { view, revoked: false }
  const message = new HookMessage(view, view.topic)
  session.device.whenReady(judgeWill(session, message, session.context.chain.steps.authPublish), (refused) => {
    if (session.closed) return
    const outcome = refused ?? encodeWill(session, view, message)
    if ('action' in outcome) {
      session.will = undefined
      session.report(outcome, session.device)
      if (session.context.denyAction === 'disconnect') session.expel(outcome)
      else next(undefined)
    } else next(outcome)
  })
}

function dial(session: Session, connect: Connect, sent: Buffer): void {
  const { device, broker, context } = session
  if (session.closed) return
  // Connecting for a device that has given up would throw out the connection that it has made since.
  if (device.ended && device.quiet) {
    session.close({ cause: 'lost', reason: 'the connection was lost' })
    return
  }
  session.dialing(connect.id === '')
  device.trace(connect.bytes, sent)
  context.dial(session.peer).then(
    (link) => {
      if (session.closed) link.destroy()
      else {
        broker.outlet.add(sent)
        broker.attach(link)
        broker.flush()
        device.free(Hold.handshake)
      }
    },
    (error) => {
      if (session.closed) return
      context.observer.dialFailed(session, error)
      session.refuseConnect(brokerUnavailable(error instanceof Error ? error.message : String(error)))
    },
  )
}

export function finishHandshake(session: Session, frame: Frame): void {
  const { broker, client, terms, context } = session
  const connack = readConnack(frame, session.version)
  const { code, properties } = connack
  broker.received(frame)
  if (code !== Reason.success) {
    session.will = undefined
    session.report(refusedByBroker('connect', undefined, code), broker)
    session.device.dismissed = true
    broker.pass(frame)
    session.close({ cause: 'refused', reason: 'refused by the broker' })
    return
  }
  broker.packetMaximum = properties.get('maximumPacketSize') ?? LARGEST_PACKET
  broker.aliasMaximum = properties.get('topicAliasMaximum') ?? 0
  terms.keepAlive = properties.get('serverKeepAlive') ?? terms.keepAlive
  terms.sessionPresent = connack.sessionPresent
  if (client.id === '') client.id = properties.get('assignedClientIdentifier') ?? ''
  const received = bytesOf(frame)
  const owesId = session.accepted()
  const { chain } = context
  broker.whenReady(
    chain.decide(chain.steps.authSession, client, undefined, 'connect', undefined),
    (refused: Decision) => {
      if (refused) session.refuseConnect(refused)
      else session.opened(received, session.version === 5 ? amendConnack(session, connack, received, owesId) : received)
    },
  )
}

/** Adds what only mproxy knows: its own size limit, and the id that a hook chose for a device that gave none. */
function amendConnack(session: Session, connack: Connack, received: Buffer, owesId: boolean): Buffer {
  const { maxPacketSize } = session.context.limits
  let { properties } = connack
  if (maxPacketSize < session.broker.packetMaximum) {
    properties = Properties.of(properties.with(Property.maximumPacketSize, maxPacketSize), CONNACK)
  }
  if (owesId && session.client.id !== '' && session.client.id !== properties.get('assignedClientIdentifier')) {
    properties = Properties.of(properties.with(Property.assignedClientIdentifier, session.client.id), CONNACK)
  }
  if (properties === connack.properties) return received
  const amended = encodeConnack(5, connack.sessionPresent, Reason.success, properties.bytes)
  return amended.length <= session.device.packetMaximum ? amended : received
}
