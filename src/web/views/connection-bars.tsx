import type { ClientEvent } from '../../observe/events/types.ts'
import { formatAge } from '../../runtime/text/quantities.ts'
import type { Connection } from '../data/device-log.ts'
import { formatAddress, formatMoment } from '../data/format.ts'
import { plain } from '../parts/text.tsx'

const MOST_LANES = 3

const KINDS = {
  up: 'open',
  soft: 'ended by the device',
  warn: 'lost or cut off',
  bad: 'not accepted',
}

function toneOf({ closed, accepted }: Connection): keyof typeof KINDS {
  if (!closed) return 'up'
  if (!accepted) return 'bad'
  return closed.cause === 'client' ? 'soft' : 'warn'
}

function describe({ first, closed }: Connection): string {
  const ending = closed
    ? `ended after ${formatAge(closed.time - first.time)}, ${closed.cause}: ${closed.reason}`
    : 'open'
  return plain(`${formatMoment(first.time)} from ${formatAddress(first.client)}, ${ending}`)
}

/** A bar for each connection, on one axis of time. Those that overlap are one below the other. */
export function ConnectionBars(props: { connections: Connection[]; now: number; onPick(event: ClientEvent): void }) {
  const { connections, now, onPick } = props
  const start = connections[0]?.first.time
  if (start === undefined) return null
  const end = Math.max(now, start + 1000, ...connections.map(({ first, closed }) => (closed ?? first).time))
  const percent = (milliseconds: number): string => `${(100 * milliseconds) / (end - start)}%`
  const busyUntil: number[] = []
  const bars = connections.map((connection) => {
    const { first, closed } = connection
    const until = closed?.time ?? end
    const free = busyUntil.findIndex((time) => time <= first.time)
    const lane = free === -1 ? Math.min(busyUntil.length, MOST_LANES - 1) : free
    busyUntil[lane] = until
    return (
      <button
        key={first.client.connection}
        type="button"
        // The list below has the same events, and is one stop for Tab.
        tabIndex={-1}
        class={toneOf(connection)}
        title={describe(connection)}
        style={{ left: percent(first.time - start), width: percent(until - first.time), '--lane': lane }}
        onClick={() => onPick(closed ?? first)}
      />
    )
  })
  const tones = new Set<string>(connections.map(toneOf))
  return (
    <section class="connection-bars" aria-label="Connections">
      <div class="lanes" style={{ '--lanes': busyUntil.length }}>
        {bars}
      </div>
      <p class="faint">
        <span>{formatMoment(start)}</span>
        <span>
          {Object.entries(KINDS)
            .filter(([tone]) => tones.has(tone))
            .map(([tone, label]) => (
              <span key={tone} class="legend" style={{ '--colour': `var(--${tone})` }}>
                {label}
              </span>
            ))}
        </span>
        <span>{formatMoment(end)}</span>
      </p>
    </section>
  )
}
