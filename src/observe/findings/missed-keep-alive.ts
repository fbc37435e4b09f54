import type { ClosedEvent } from '../events/types.ts'
import type { Detector } from './connections.ts'
import type { Description, Report } from './report.ts'
import { HOUR, Streak } from './streak.ts'
import { brief, type Tables } from './table.ts'

const LONGEST_PAUSE = HOUR

interface Misses {
  streak: Streak
  keepAlive: number | undefined
  latest: string
}

/** How it is known that a connection ended for its silence. Undefined where it did not. */
function signOfSilence({ cause, reason, hint }: ClosedEvent): string | undefined {
  if (cause === 'timeout' && reason === 'the keep-alive has run out') return reason
  if (cause !== 'broker') return undefined
  if (reason.endsWith('0x8d')) return `${reason} (keep-alive timeout)`
  return hint?.startsWith('probably a missed keep-alive') ? `${reason}, ${hint}` : undefined
}

const describe = ({ streak, keepAlive, latest }: Misses): Description => ({
  summary: `The device went silent for longer than its keep-alive${keepAlive ? ` of ${keepAlive}s` : ''}, and was disconnected`,
  evidence: [
    streak.count === 1 ? 'it has not connected since' : streak.describe('missed keep-alive'),
    `at the end, ${latest}`,
  ],
  advice:
    'Check its power and its network, and that nothing blocks the loop that sends its pings. ' +
    'A device that sleeps should disconnect first, or ask for a keep-alive that is longer than its sleep.',
})

export function missedKeepAlive(report: Report, tables: Tables): Detector {
  const devices = tables.create<Misses>()
  return {
    // One miss with a return is an outage, which every device has now and then.
    accepted(_client, { device }) {
      const streak = devices.get(device)?.streak
      if (streak?.count === 1) report.withdraw('missed-keep-alive', device, streak)
    },

    ended({ connection: { device, keepAlive }, event, displacedBy }) {
      const sign = displacedBy ? undefined : signOfSilence(event)
      if (!sign) return
      const known = devices.get(device)?.streak
      const streak = known && !known.endedBefore(event.time, LONGEST_PAUSE) ? known : new Streak()
      const misses = { streak, keepAlive, latest: brief(sign) }
      streak.add(event.time)
      devices.set(device, misses)
      report.raise('missed-keep-alive', device, event.client, streak, () => describe(misses))
    },
  }
}
