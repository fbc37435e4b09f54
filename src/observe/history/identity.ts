// Whose a connection is, and what it adds to its device's counts.
import { digestOf } from '../../runtime/digest.ts'
import type { Session } from '../../session/session.ts'
import type { EventClient } from '../events/types.ts'
import { readAttributes } from '../tap/attributes.ts'
import { anonymousOf, identityOf } from '../tap/session-events.ts'
import { addressKey, Device, deviceKey } from './device.ts'
import type { Store } from './store.ts'

const LONGEST_NAME = 512
const LONGEST_REASON = 200
const LONGEST_ATTRIBUTES = 4096
/** From this length on, V8 may hold a string as a slice, which keeps the whole alive: perhaps a password. */
const SLICED_LENGTH = 13

const cut = <Text extends string | undefined>(text: Text, most: number): Text =>
  (text !== undefined && text.length > most ? `${text.slice(0, most).replace(/[\ud800-\udbff]$/, '')}…` : text) as Text

const copyOf = <Text extends string | undefined>(text: Text): Text =>
  (text !== undefined && text.length >= SLICED_LENGTH ? Buffer.from(text).toString() : text) as Text

export function clientOf(session: Session, attributeNames: readonly string[]): EventClient {
  if (!session.identified) return anonymousOf(session)
  const client = identityOf(session)
  client.id = cut(client.id, LONGEST_NAME)
  client.username = cut(client.username, LONGEST_NAME)
  if (attributeNames.length === 0) return client
  const attributes = readAttributes(session.client, attributeNames)
  if (JSON.stringify(attributes).length <= LONGEST_ATTRIBUTES) client.attributes = attributes
  return client
}

function keyOf(session: Session, { id, username, tenant, address }: EventClient): string {
  if (!session.identified) return addressKey(address)
  if (id === '') return `\0${digestOf(tenant, address, username)}`
  if (id !== session.client.id) return `\0${digestOf(tenant, session.client.id)}`
  return deviceKey(id, tenant)
}

/** The store keeps it until it is released. */
export function deviceFor(store: Store, session: Session, client: EventClient): Device {
  const key = keyOf(session, client)
  let device = store.devices.get(key)
  if (device) store.retain(device)
  else {
    const id = copyOf(client.id)
    device = new Device(key === id ? id : copyOf(key), copyOf(client.tenant), id, session.acceptedAt)
    store.devices.set(device.key, device)
  }
  // Anyone can fail to log in under a device's id, which must not change what is known of it.
  if (session.open || device.connections === 0) {
    device.username = copyOf(client.username)
    device.address = client.address
  }
  return device
}

export function countOpening(device: Device, session: Session): void {
  device.connections++
  device.sessions = device.sessions ? device.sessions.concat(session) : [session]
}

export function countEnd(
  device: Device,
  session: Session,
  wasOpen: boolean,
  { time, cause, reason }: { time: number; cause: string; reason: string },
): void {
  if (wasOpen) {
    const others = device.sessions?.filter((other) => other !== session)
    device.sessions = others?.length ? others : undefined
    device.messagesUp += session.device.messages
    device.messagesDown += session.broker.messages
    device.bytesUp += session.device.bytes
    device.bytesDown += session.broker.bytes
  } else device.failedLogins++
  device.refusals += session.refusals
  device.lastSeen = Math.max(device.lastSeen, session.device.heardAt)
  if (!wasOpen && device.sessions) return
  device.closedAt = time
  device.closeCause = cause
  device.closeReason = copyOf(cut(reason, LONGEST_REASON))
}
