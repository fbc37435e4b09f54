// Each device's recent past. docs/reference/history.md says what is kept, and what gives way to what.
import type { Logger } from 'pino'
import type { Config } from '../../config/schema/index.ts'
import { FoldedLog } from '../../runtime/folded-log.ts'
import type { ConnectionRecorder, Note, SessionView } from '../../session/context.ts'
import type { Session } from '../../session/session.ts'
import type { DeviceSummary, TapEvent } from '../events/types.ts'
import { attributesOfPolicy } from '../tap/attributes.ts'
import { EndHints } from '../tap/end-hints.ts'
import { type HistoryQuery, Reading } from './reading.ts'
import { Recorder, type Recording } from './recorder.ts'
import { Store } from './store.ts'
import { summaryOf } from './summary.ts'

export type { HistoryQuery, Reading }

export interface HistorySources {
  log: Logger
  /** The one in use. Events carry the attributes that its policy names. */
  config(): Config
  births?: Recording['births']
}

/** What a record may hold besides payloads, of which it has up to two, in base64 or with escapes. */
const RECORD_ROOM = 32 * 1024

export class History {
  readonly #store: Store
  readonly #recording: Recording
  readonly #log: FoldedLog

  constructor(limits: { size: number; maxPayload: number }, { log, config, births }: HistorySources) {
    // No single event may push out a good part of the rest.
    const maxPayload = Math.min(limits.maxPayload, Math.floor(limits.size / 32))
    this.#store = new Store(limits.size, Math.min(RECORD_ROOM + 4 * maxPayload, Math.floor(limits.size / 4)))
    this.#log = new FoldedLog(log)
    this.#recording = {
      store: this.#store,
      maxPayload,
      hints: new EndHints({ withinTenants: true }),
      births: maxPayload > 0 ? births : undefined,
      attributes: () => attributesOfPolicy(config()),
      fault: (error) =>
        this.#log.line('error', 'history fault', { error: error instanceof Error ? error.message : typeof error }),
    }
  }

  /** How much of its size is in use, in bytes. */
  get used(): number {
    return this.#store.used
  }

  recorderFor(session: SessionView): ConnectionRecorder {
    return new Recorder(this.#recording, session)
  }

  /** Puts an event in history and in the live taps. The same as `session.note`, which works without history too. */
  note(session: Session, note: Note): void {
    session.note(note)
  }

  /** What is there at this moment. It must be read to its end, or closed. */
  read(query: HistoryQuery = {}): Reading {
    return new Reading(this.#store, this.#recording.maxPayload, query)
  }

  /**
   * The events in the order of time, with gaps where some are missing. The caller may pause between them. With a narrow
   * selection one step can be long: `read().steps()` has none that is.
   */
  *events(query: HistoryQuery = {}): Generator<TapEvent> {
    for (const event of this.read(query).steps()) if (event) yield event
  }

  /** All that have sent a CONNECT, or only a tenant's. The caller may pause between them. */
  *devices(tenant?: string): Generator<DeviceSummary> {
    // A copy, since a Map that grows while it is read would never end.
    for (const device of [...this.#store.devices.values()]) {
      if (device.isIdentified && (tenant === undefined || device.tenant === tenant)) yield summaryOf(device)
    }
  }

  close(): void {
    this.#log.close()
  }
}
