import { counted, formatAge } from '../../runtime/text/quantities.ts'
import { isUnacknowledged } from '../../session/lag.ts'
import type { ClientEvent } from '../events/types.ts'
import type { Connection, Detector, Ended } from './connections.ts'
import type { Description, Named, Report } from './report.ts'
import { HOUR, SECOND, Streak } from './streak.ts'
import { brief, type Tables } from './table.ts'

/** A device that has caught up is still a finding if it fell behind this often, or for this long. */
const SPELLS = 3
const LONG_SPELL = 30 * SECOND
const MOST_PENDING = 32

type Fault = 'read' | 'acknowledge'

const NOTES = new Map<string, [fault: Fault, isOver: boolean]>([
  ['not-reading', ['read', false]],
  ['reading-again', ['read', true]],
  ['not-acknowledging', ['acknowledge', false]],
  ['acknowledging-again', ['acknowledge', true]],
])

const ADVICE: Record<Fault, string> = {
  read: 'Move slow work out of the device’s message handler, narrow its filters, or spread the load with a shared subscription. Until then, the broker queues or drops its messages.',
  acknowledge:
    'Check that the device’s message handler returns, and that it acknowledges each message if it does so by hand. Until then, the broker soon stops sending to it.',
}

interface Lag {
  streak: Streak
  /** The latest that was said of each fault. */
  details: Map<Fault, string>
  ongoing: Set<Fault>
  spells: number
  spellBegan: number
  wasLong: boolean
}

/** The deliveries of one connection that await their PUBACK or PUBREC, with their times. */
interface Pending {
  client: Named
  device: string
  times: Map<number, number>
}

/** The part of a recording that holds every packet of its connections, but where it marks a gap. */
export interface Complete {
  from: number
  /** Asked after the last event. */
  until(): number
}

function describe({ details, spells }: Lag): Description {
  const fault = details.has('read') ? 'read' : 'acknowledge'
  return {
    summary: `The device does not ${fault} what it is sent`,
    evidence: [...details.values(), ...(spells > 1 ? [`it has fallen behind ${counted(spells, 'time')}`] : [])],
    advice: ADVICE[fault],
  }
}

export class SlowSubscriber implements Detector {
  readonly #report: Report
  readonly #complete: Complete | undefined
  readonly #lags
  readonly #pending
  readonly #noted
  #latest = 0

  constructor(report: Report, tables: Tables, complete: Complete | undefined) {
    this.#report = report
    this.#complete = complete
    this.#lags = tables.create<Lag>()
    this.#pending = tables.create<Pending>()
    this.#noted = tables.create<object>()
  }

  event(event: ClientEvent, connection: Connection): void {
    this.#latest = Math.max(this.#latest, event.time)
    if (this.#complete && event.time >= this.#complete.from) this.#followDeliveries(event, connection)
    const note = event.type === 'note' && NOTES.get(event.code)
    if (!note) return
    const [fault, isOver] = note
    if (isOver) this.#caughtUp(connection.device, fault, event.time)
    else this.#lagging(connection.device, event.client, fault, brief(event.detail), event.time)
  }

  accepted(_client: unknown, { device }: Connection): void {
    for (const fault of this.#lags.get(device)?.ongoing ?? []) this.#caughtUp(device, fault, undefined)
  }

  ended({ connection: { name, device }, event }: Ended): void {
    const pending = this.#pending.get(name)
    this.#pending.delete(name)
    this.#noted.delete(name)
    if (pending) this.#judge(pending, event.time)
    if (event.cause === 'timeout' && event.reason === 'one side hung up, and the other does not read') {
      this.#lagging(device, event.client, 'read', `it was disconnected: ${event.reason}`, event.time)
    }
  }

  gap(): void {
    if (this.#pending.size > 0) this.#pending.clear()
  }

  *finish(): Iterable<void> {
    const end = Math.max(this.#latest, this.#complete?.until() ?? 0)
    for (const pending of this.#pending.values()) yield this.#judge(pending, end)
  }

  #lagging(device: string, client: Named, fault: Fault, detail: string, time: number): void {
    const known = this.#lags.get(device)
    const lag: Lag =
      known && !known.streak.endedBefore(time, HOUR)
        ? known
        : { streak: new Streak(), details: new Map(), ongoing: new Set(), spells: 0, spellBegan: 0, wasLong: false }
    this.#lags.set(device, lag)
    if (lag.ongoing.size === 0) {
      lag.spells++
      lag.spellBegan = time
    }
    lag.ongoing.add(fault)
    lag.details.set(fault, detail)
    lag.streak.add(time)
    this.#report.raise('slow-subscriber', device, client, lag.streak, () => describe(lag))
  }

  /** Without a time, it has come back on a new connection, and may have been off the network until then. */
  #caughtUp(device: string, fault: Fault, time: number | undefined): void {
    const lag = this.#lags.get(device)
    if (!lag?.ongoing.delete(fault) || lag.ongoing.size > 0) return
    lag.wasLong ||= time !== undefined && time - lag.spellBegan >= LONG_SPELL
    if (lag.spells < SPELLS && !lag.wasLong) this.#report.withdraw('slow-subscriber', device, lag.streak)
  }

  /** For recordings from before the session made notes. */
  #followDeliveries(event: ClientEvent, { name, device }: Connection): void {
    // Where the session speaks, it knows better: a throttled device's acknowledgements wait behind its publishes.
    if (this.#noted.has(name)) return
    if (event.type === 'note') {
      this.#pending.delete(name)
      this.#noted.set(name, {})
    } else if ((event.type === 'puback' || event.type === 'pubrec') && event.direction === 'up') {
      const times = this.#pending.get(name)?.times
      if (times?.delete(event.packetId) && times.size === 0) this.#pending.delete(name)
    } else if (
      event.type === 'publish' &&
      event.direction === 'down' &&
      event.outcome !== 'dropped' &&
      event.packetId
    ) {
      const { id, tenant } = event.client
      const pending = this.#pending.get(name) ?? {
        client: { id: brief(id), tenant: tenant && brief(tenant) },
        device,
        times: new Map(),
      }
      this.#pending.set(name, pending)
      if (pending.times.size < MOST_PENDING && !pending.times.has(event.packetId))
        pending.times.set(event.packetId, event.time)
    }
  }

  #judge({ client, device, times }: Pending, time: number): void {
    const waited = time - Math.min(...times.values())
    if (!isUnacknowledged(times.size, waited) || this.#lags.get(device)?.ongoing.size) return
    const messages = `${times.size === MOST_PENDING ? 'at least ' : ''}${counted(times.size, 'message')}`
    this.#lagging(
      device,
      client,
      'acknowledge',
      `it left ${messages} unacknowledged, the oldest for ${formatAge(waited)}`,
      time,
    )
  }
}
