import type { Detector } from './connections.ts'
import type { Report } from './report.ts'
import { HOUR, Streak } from './streak.ts'
import { brief, type Tables } from './table.ts'

/** The session has the threshold: it says nothing of a short burst. */
export function throttled(report: Report, tables: Tables): Detector {
  const streaks = tables.create<Streak>()
  return {
    event(event, { device }) {
      if (event.type !== 'note' || event.code !== 'throttled') return
      const known = streaks.get(device)
      const streak = known && !known.endedBefore(event.time, HOUR) ? known : new Streak()
      const detail = brief(event.detail)
      streak.add(event.time)
      streaks.set(device, streak)
      report.raise('throttled', device, event.client, streak, () => ({
        summary: 'The device sends faster than a rate allows, and its messages wait',
        evidence: [detail, ...(streak.count > 1 ? [streak.describe('such report')] : [])],
        advice:
          'Send less, or raise messagesPerSecond or bytesPerSecond in limits.client, limits.tenant or the device’s plan. ' +
          'If several devices of one tenant are held back, look at the rate that they share.',
      }))
    },
  }
}
