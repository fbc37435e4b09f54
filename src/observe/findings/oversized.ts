import type { ClosedEvent } from '../events/types.ts'
import type { Detector } from './connections.ts'
import type { Report } from './report.ts'
import { HOUR, Streak } from './streak.ts'
import { brief, type Tables } from './table.ts'

const OVER_THE_LIMIT = /^an? \w+ of \d+ bytes is over the limit of \d+$/

/** Whose limit a connection was closed for. */
function limitOf({ cause, reason }: ClosedEvent): string | undefined {
  if (cause === 'protocol' && OVER_THE_LIMIT.test(reason)) return 'limits.maxPacketSize'
  return cause === 'broker' && reason.endsWith('0x95') ? 'the broker’s maximum packet size' : undefined
}

export function oversized(report: Report, tables: Tables): Detector {
  const streaks = tables.create<Streak>()
  return {
    ended({ connection: { device }, event }) {
      const limit = limitOf(event)
      if (!limit) return
      const known = streaks.get(device)
      const streak = known && !known.endedBefore(event.time, HOUR) ? known : new Streak()
      const reason = brief(event.reason)
      streak.add(event.time)
      streaks.set(device, streak)
      report.raise('oversized', device, event.client, streak, () => ({
        summary: `The device was disconnected for a packet that is too large: ${reason}`,
        evidence: [`${streak.describe('connection')} closed by ${limit}`],
        advice: `Send less in one message, or raise ${limit}. At QoS 1 or 2, the device may send the same message again after each reconnect.`,
      }))
    },
  }
}
