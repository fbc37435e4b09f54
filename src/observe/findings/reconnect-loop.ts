import { formatAge } from '../../runtime/text/quantities.ts'
import type { Detector, Ended } from './connections.ts'
import type { Description, Report } from './report.ts'
import { MINUTE, SECOND, Streak, Tally } from './streak.ts'
import { brief, type Tables } from './table.ts'

/** When connections in a row make a loop. Each may last `life`, and the next may come `pause` after its end. */
interface Pattern {
  count: number
  life: number
  pause: number
  /** The least time from the first to the last. */
  span: number
  advice: string
}

const KEEP_ONE = 'Keep one connection open, and publish all messages on it.'

const PATTERNS = {
  // A cron job also connects, publishes and leaves, but not more than once a second.
  left: {
    count: 8,
    life: 0.8 * SECOND,
    pause: 0.8 * SECOND,
    span: 0,
    advice: `The device disconnects by itself. ${KEEP_ONE}`,
  },
  // Many scripts and sleepy sensors leave without a DISCONNECT, but they do not come back at once.
  lost: {
    count: 5,
    life: 30 * SECOND,
    pause: 1.5 * SECOND,
    span: 0,
    advice: `The device or its network drops the connection. Look in its log for a crash, and in the tap at the last packet that it got. ${KEEP_ONE}`,
  },
  closed: {
    count: 5,
    life: 30 * SECOND,
    pause: 2.5 * MINUTE,
    span: 0,
    advice:
      'Remove the cause that is named here; where the broker closes the connection, its log says why. Make the device wait longer after each failure.',
  },
  outage: {
    count: 5,
    life: Number.POSITIVE_INFINITY,
    pause: 2.5 * MINUTE,
    span: MINUTE,
    advice: 'The device is not at fault. Bring back the broker or the service that is named here.',
  },
} satisfies Record<string, Pattern>

interface Loop {
  pattern: Pattern
  streak: Streak
  endings: Tally
  longestLife: number
}

/** Undefined for an end that is no sign of a loop, or that another finding explains. */
function patternOf({ connection: { refusal }, event: { cause }, displacedBy }: Ended): Pattern | undefined {
  if (displacedBy || cause === 'shutdown') return undefined
  if (refusal) return refusal.code === 'unavailable' ? PATTERNS.outage : undefined
  if (cause === 'unavailable') return PATTERNS.outage
  return cause === 'client' ? PATTERNS.left : cause === 'lost' ? PATTERNS.lost : PATTERNS.closed
}

function endingOf({ connection: { refusal }, event: { cause, reason, hint } }: Ended): string {
  if (refusal) return refusal.text
  const ending = `${reason} (${cause})`
  if (cause === 'broker' && reason.endsWith('0x8e')) return `${ending}: the same client id connected elsewhere`
  // A hint about a takeover may name another tenant's address.
  return brief(hint?.startsWith('possibly because') ? `${ending}, ${hint}` : ending)
}

const describe = ({ pattern, streak, endings, longestLife }: Loop): Description => ({
  summary: `The device connects again and again, and each connection ends: ${endings.texts[0]}`,
  evidence: [
    `${streak.describe('connection')}, none of which lasted over ${formatAge(longestLife + SECOND - 1)}`,
    ...endings.lines,
  ],
  advice: pattern.advice,
})

function continues({ pattern, streak }: Loop, time: number, lifetime: number): boolean {
  // For a device that leaves by itself it is the pace that counts, however the time is spent.
  return !streak.endedBefore(pattern === PATTERNS.left ? time : time - lifetime, pattern.pause)
}

export function reconnectLoop(report: Report, tables: Tables): Detector {
  const loops = tables.create<Loop>()
  return {
    ended(ended) {
      const { connection, event, lifetime } = ended
      const { device } = connection
      const pattern = patternOf(ended)
      // Clients without an id may be any number of devices.
      if (event.client.id === '') return
      if (!pattern || lifetime > pattern.life || !Number.isFinite(lifetime)) {
        loops.delete(device)
        return
      }
      const known = loops.get(device)
      const goesOn = known?.pattern === pattern && continues(known, event.time, lifetime)
      const loop = goesOn ? known : { pattern, streak: new Streak(), endings: new Tally(), longestLife: 0 }
      loops.set(device, loop)
      loop.streak.add(event.time)
      loop.endings.add(endingOf(ended))
      loop.longestLife = Math.max(loop.longestLife, lifetime, 1)
      if (loop.streak.count < pattern.count || loop.streak.span < pattern.span) return
      report.raise('reconnect-loop', device, event.client, loop.streak, () => describe(loop))
    },
  }
}
