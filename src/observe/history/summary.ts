import type { DeviceSummary } from '../events/types.ts'
import type { Device } from './device.ts'

/** A device's counts, with those of its open connections as they stand. */
export function summaryOf(device: Device): DeviceSummary {
  const { id, tenant, username, address, connections, failedLogins, refusals, firstSeen, lastSeen, closedAt } = device
  const summary: DeviceSummary = {
    id,
    tenant,
    username,
    address,
    connected: device.sessions !== undefined,
    connections,
    failedLogins,
    messages: { up: device.messagesUp, down: device.messagesDown },
    bytes: { up: device.bytesUp, down: device.bytesDown },
    refusals,
    firstSeen,
    lastSeen,
    lastClose: closedAt > 0 ? { time: closedAt, cause: device.closeCause, reason: device.closeReason } : undefined,
  }
  for (const session of device.sessions ?? []) {
    summary.messages.up += session.device.messages
    summary.messages.down += session.broker.messages
    summary.bytes.up += session.device.bytes
    summary.bytes.down += session.broker.bytes
    summary.refusals += session.refusals
    summary.lastSeen = Math.max(summary.lastSeen, session.device.heardAt)
  }
  return summary
}
