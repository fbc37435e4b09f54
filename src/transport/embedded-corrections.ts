// Where Aedes departs from MQTT 3.1.1.
import type { Aedes, Client } from 'aedes'
import { matches } from '../topics/match.ts'
import type { QoS } from '../wire/protocol.ts'

interface Stored {
  cmd: string
  messageId?: number
  retain?: boolean
}

interface OutgoingStore {
  outgoingEnqueueCombi(subscriptions: { clientId: string }[], packet: Stored): Promise<void>
  outgoingUpdate(client: { id: string }, packet: Stored): Promise<void>
}

/** Corrects what Aedes stores for persistent sessions. */
export function correctSessionQueues(aedes: Aedes): void {
  const { persistence } = aedes as Aedes & { persistence: OutgoingStore }
  const enqueue = persistence.outgoingEnqueueCombi.bind(persistence)
  const update = persistence.outgoingUpdate.bind(persistence)

  // A message for an existing subscription has no retain flag [MQTT-3.3.1-9], but Aedes would queue it with one.
  persistence.outgoingEnqueueCombi = (subscriptions, packet) =>
    enqueue(subscriptions, packet.retain ? { ...packet, retain: false } : packet)

  async function storeRelease(client: { id: string }, release: Stored): Promise<void> {
    // Aedes finds a stored packet by its origin, which a PUBREL lacks. It would take each PUBREL for the one before, keep
    // the message that it stands for, and deliver that again when the session resumes.
    Object.assign(release, { brokerId: `pubrel ${release.messageId}`, brokerCounter: 1 })
    try {
      await update(client, release)
    } catch {
      // Aedes does not store a retained message that it sends for a SUBSCRIBE, and would close the connection at the
      // PUBREC. Queueing drops the packet identifier, and the update puts it back.
      await enqueue([{ clientId: client.id }], release)
      await update(client, release)
    }
  }
  persistence.outgoingUpdate = (client, packet) =>
    packet.cmd === 'pubrel' ? storeRelease(client, packet) : update(client, packet)
}

/** Aedes lowers a delivery's QoS to the granted one [MQTT-3.8.4-6] only for a filter without a wildcard. */
export function keepToGrantedQoS(aedes: Aedes): void {
  aedes.authorizeForward = (client, packet) => {
    const { subscriptions } = client as Client & { subscriptions: Record<string, { qos: QoS }> }
    // Any other message may be in the session's queue, which only an acknowledgement takes it out of.
    let granted: QoS = packet.retain ? 0 : 1
    for (const filter in subscriptions) {
      if (granted >= packet.qos) break
      const qos = subscriptions[filter]?.qos ?? 0
      if (qos > granted && matches(filter, packet.topic)) granted = qos
    }
    // The packet is this client's own copy.
    if (granted < packet.qos) packet.qos = granted
    return packet
  }
}
