import { randomUUID } from 'node:crypto'
import type { Writable } from 'node:stream'
import type { Logger } from 'pino'
import { FoldedLog } from '../../runtime/folded-log.ts'
import { RELEASE } from '../../runtime/release.ts'
import type { Note, SessionContext, Tap, Trace } from '../../session/context.ts'
import type { Ending } from '../../session/ending.ts'
import type { Session } from '../../session/session.ts'
import type { Sessions } from '../../session/sessions.ts'
import { PUBLISH } from '../../wire/protocol.ts'
import { FORMAT, FORMAT_VERSION } from '../events/format.ts'
import type { History } from '../history/history.ts'
import { EndHints } from './end-hints.ts'
import { FEED_LIMITS, Feed } from './feed.ts'
import { typeOf, withoutAnyTokens } from './session-events.ts'
import { type PacketEvents, Watcher, type WatchOptions } from './watcher.ts'

export interface HubSources {
  context: Pick<SessionContext, 'tap'>
  sessions: Pick<Sessions, 'identified'>
  log: Logger
}

export interface HubWatchOptions extends WatchOptions {
  /** The watcher is handed only this tenant's sessions, so its gaps and hints rest on no other's either. */
  tenant?: string | undefined
  /** Begins with the events from this time on. Without `follow`, it ends at the present. */
  past?: { history: Pick<History, 'read'>; since: number; follow: boolean } | undefined
}

interface Watch {
  watcher: Watcher
  tenant: string | undefined
  hints: EndHints
}

const FLUSH_MS = 1000

const isVisible = ({ tenant }: Pick<Watch, 'tenant'>, session: Session): boolean =>
  tenant === undefined || (session.identified && session.client.tenant === tenant)

/** A message that the broker sent from outside the client's prefix. It was dropped, and may be another tenant's. */
const isStray = (trace: Trace): boolean => trace.direction === 'down' && typeOf(trace) === PUBLISH && !trace.deviceTopic

function* visibleTo(tenant: string | undefined, sessions: Iterable<Session>): Generator<Session> {
  for (const session of sessions) if (isVisible({ tenant }, session)) yield session
}

/** The watchers of one proxy. Sessions know of it only while there is one. */
export class TapHub implements Tap {
  readonly #sources: HubSources
  readonly #log: FoldedLog
  readonly #watchers = new Map<string, Watch>()
  #hints = new EndHints()
  #onEmpty: (() => void) | undefined
  #closed = false

  constructor(sources: HubSources) {
    this.#sources = sources
    this.#log = new FoldedLog(sources.log)
  }

  get size(): number {
    return this.#watchers.size
  }

  /** How many watch as this tenant; with undefined, how many watch without one. */
  sizeOf(tenant: string | undefined): number {
    return [...this.#watchers.values()].filter((watch) => watch.tenant === tenant).length
  }

  get closed(): boolean {
    return this.#closed
  }

  /** `open` gets the watcher's name, and returns where its lines go. The watch lasts until that is closed. */
  watch(options: HubWatchOptions, open: (name: string) => Writable): void {
    const { context, sessions } = this.#sources
    const name = randomUUID()
    const sink = open(name)
    if (sink.destroyed) return
    const feed = new Feed(sink, options.maxRate, FEED_LIMITS)
    const watcher = new Watcher(feed, options, (error) => this.#fault(watcher, error))
    sink.once('close', () => {
      this.#watchers.delete(name)
      if (this.size > 0) return
      context.tap = undefined
      this.#hints = new EndHints()
      this.#onEmpty?.()
    })
    const { attributes, tenant, past } = options
    this.#watchers.set(name, { watcher, tenant, hints: tenant === undefined ? this.#hints : new EndHints() })
    context.tap = this
    const filter = withoutAnyTokens(options.filter)
    const time = Date.now()
    const header = { format: FORMAT, version: FORMAT_VERSION, time, mproxy: RELEASE, filter, attributes } as const
    feed.say({ type: 'header', ...header, since: past?.since })
    feed.flush()
    if (past) {
      // In the turn in which live events begin, so that each event is in exactly one of the two.
      const reading = past.history.read({ since: past.since, selection: options.filter, tenant })
      sink.once('close', () => reading.close())
      watcher.beginWith(reading.steps())
      if (!past.follow) {
        watcher.end('that is all up to the present')
        return
      }
    }
    void watcher.introduce(visibleTo(tenant, sessions.identified()), (error) => this.#fault(watcher, error))
  }

  packet(session: Session, trace: Trace): void {
    this.#hints.packet(session, trace)
    const shared: PacketEvents | undefined = this.size > 1 ? new Map() : undefined
    for (const watch of this.#watchers.values()) {
      if (!isVisible(watch, session)) continue
      const { watcher, tenant, hints } = watch
      try {
        if (tenant !== undefined) {
          if (isStray(trace)) continue
          hints.packet(session, trace)
        }
        if (!watcher.feed.ended) watcher.packet(session, trace, shared)
      } catch (error) {
        this.#fault(watcher, error)
      }
    }
  }

  note(session: Session, note: Note): void {
    for (const watch of this.#watchers.values()) {
      try {
        if (isVisible(watch, session)) watch.watcher.note(session, note)
      } catch (error) {
        this.#fault(watch.watcher, error)
      }
    }
  }

  ended(session: Session, ending: Ending): void {
    const hint = this.#hints.ended(session, ending)
    for (const watch of this.#watchers.values()) {
      if (!isVisible(watch, session)) continue
      const { watcher, tenant, hints } = watch
      try {
        watcher.ended(session, ending, tenant === undefined ? hint : hints.ended(session, ending))
      } catch (error) {
        this.#fault(watcher, error)
      }
    }
  }

  #fault(watcher: Watcher, error: unknown): void {
    watcher.feed.miss('fault')
    this.#log.line('error', 'tap fault', { error: error instanceof Error ? error.message : typeof error })
  }

  /** Returns whether there is such a watcher. */
  stop(name: string, reason = 'the watcher stopped'): boolean {
    this.#watchers.get(name)?.watcher.end(reason)
    return this.#watchers.has(name)
  }

  async close(): Promise<void> {
    this.#closed = true
    for (const { watcher } of this.#watchers.values()) watcher.end('the proxy stopped')
    if (this.size > 0) {
      await new Promise<void>((resolve) => {
        const timeout = setTimeout(resolve, FLUSH_MS)
        this.#onEmpty = () => {
          clearTimeout(timeout)
          resolve()
        }
      })
    }
    this.#log.close()
  }
}
