import type { Writable } from 'node:stream'
import { isDeepStrictEqual } from 'node:util'
import type { Logger } from 'pino'
import { causeOf } from '../../config/files.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import { FoldedLog } from '../../runtime/folded-log.ts'
import { RELEASE } from '../../runtime/release.ts'
import type { Note, Tap, Trace } from '../../session/context.ts'
import type { Ending } from '../../session/ending.ts'
import type { Session } from '../../session/session.ts'
import type { Sessions } from '../../session/sessions.ts'
import { FORMAT, FORMAT_VERSION } from '../events/format.ts'
import { EndHints } from '../tap/end-hints.ts'
import { FEED_LIMITS } from '../tap/feed.ts'
import { withoutAnyTokens } from '../tap/session-events.ts'
import { Watcher } from '../tap/watcher.ts'
import { LogDirectory } from './directory.ts'
import { DiskQueue } from './disk-queue.ts'
import { FileFeed } from './file-feed.ts'
import { CONTINUED } from './names.ts'
import { type RecordSettings, recordSettings } from './settings.ts'

export interface RecordSources {
  sessions: Pick<Sessions, 'identified'>
  log: Logger
  counts: { dropped: number; failing: boolean }
}

interface OpenFile {
  feed: FileFeed
  watcher: Watcher
  begunAt: number
  /** Whether each connection that is older than the file has its `present` event. */
  introduced: boolean
}

/** The bytes that may wait for the disk. It has room for the longest payload, and for the events behind that. */
const BACKLOG = 2 * FEED_LIMITS.backlog
const TICK_MS = 500
const CLOSE_MS = 2000

/** Writes the traffic to a directory, as recordings. It never makes a session wait: what does not fit is a gap. */
export class TrafficLog implements Tap {
  readonly #sources: RecordSources
  readonly #faults: FoldedLog
  readonly #directory: LogDirectory
  readonly #disk: DiskQueue
  readonly #hints = new EndHints()
  /** Of the files that are not yet complete on the disk. */
  readonly #sinks = new Set<Writable>()
  readonly #ticker: NodeJS.Timeout
  #settings: RecordSettings
  #file: OpenFile
  /** The events that are missing since the last that was taken. */
  #missed = 0
  #isTidying = false

  /** Undefined where there is no `record`. Throws a ConfigError where the directory cannot be used. */
  static async open(loaded: LoadedConfig, sources: RecordSources): Promise<TrafficLog | undefined> {
    const settings = recordSettings(loaded)
    if (!settings) return undefined
    const directory = new LogDirectory(settings.directory, settings)
    await directory.scan().catch((error: NodeJS.ErrnoException) => {
      // A full disk is no reason to keep the devices out.
      if (error.code === 'ENOSPC' || error.code === 'EDQUOT') return
      const cause = error.code === 'EEXIST' ? 'it is not a directory' : causeOf(error)
      const place = loaded.locate(['record', 'directory'])
      throw new ConfigError({ place, message: `cannot write the traffic log to ${settings.directory}: ${cause}` })
    })
    return new TrafficLog(directory, settings, sources)
  }

  constructor(directory: LogDirectory, settings: RecordSettings, sources: RecordSources) {
    const { log, counts } = sources
    this.#sources = sources
    this.#settings = settings
    this.#directory = directory
    this.#faults = new FoldedLog(log)
    this.#disk = new DiskQueue(directory, {
      failed(error) {
        if (!counts.failing) log.error({ reason: causeOf(error) }, 'cannot write the traffic log')
        counts.failing = true
      },
      wrote() {
        if (counts.failing) log.info('the traffic log is written again')
        counts.failing = false
      },
    })
    this.#file = this.#begin()
    this.#ticker = setInterval(() => this.#tick(), TICK_MS).unref()
  }

  /** Throws a ConfigError. The function that it gives puts the new settings to use. */
  prepare(loaded: LoadedConfig): () => void {
    const settings = recordSettings(loaded) ?? this.#settings
    return () => {
      const isSameView = isDeepStrictEqual(settings.watch, this.#settings.watch)
      this.#settings = settings
      this.#directory.retention = settings
      // A header says what its file holds.
      if (!isSameView && !this.#file.feed.ended) this.#rotate('the settings changed')
    }
  }

  packet(session: Session, trace: Trace): void {
    const { feed, watcher, introduced } = this.#file
    if (feed.ended) return
    try {
      this.#hints.packet(session, trace)
      watcher.packet(session, trace, undefined)
    } catch (error) {
      this.#fault(error)
    }
    if (feed.size >= this.#settings.fileSize * (introduced ? 1 : 2)) this.#rotate(CONTINUED)
  }

  note(session: Session, note: Note): void {
    if (this.#file.feed.ended) return
    try {
      this.#file.watcher.note(session, note)
    } catch (error) {
      this.#fault(error)
    }
  }

  ended(session: Session, ending: Ending): void {
    if (this.#file.feed.ended) return
    try {
      this.#file.watcher.ended(session, ending, this.#hints.ended(session, ending))
    } catch (error) {
      this.#fault(error)
    }
  }

  #begin(): OpenFile {
    const { watch } = this.#settings
    const time = Date.now()
    const sink = this.#disk.nextFile(time)
    this.#sinks.add(sink.once('close', () => this.#sinks.delete(sink)))
    const feed = new FileFeed(sink, {
      admits: () => this.#admits(),
      missed: (count) => {
        this.#sources.counts.dropped += count
      },
    })
    const file = { feed, watcher: new Watcher(feed, watch), begunAt: time, introduced: true }
    const [filter, attributes] = [withoutAnyTokens(watch.filter), watch.attributes]
    feed.say({ type: 'header', format: FORMAT, version: FORMAT_VERSION, time, mproxy: RELEASE, filter, attributes })
    feed.flush()
    return file
  }

  #rotate(reason: string): void {
    this.#file.watcher.end(reason)
    const file = this.#begin()
    this.#file = file
    file.introduced = false
    void file.watcher
      .introduce(this.#sources.sessions.identified(), (error) => this.#fault(error))
      .then(() => {
        file.introduced = true
      })
  }

  /** During a gap it waits for half the backlog to clear, which keeps every other event from becoming a gap. */
  get #hasRoom(): boolean {
    let waiting = 0
    for (const sink of this.#sinks) waiting += sink.writableLength
    return waiting < (this.#missed > 0 ? BACKLOG / 2 : BACKLOG)
  }

  #admits(): boolean {
    if (this.#hasRoom) {
      this.#markGap()
      return true
    }
    if (this.#missed++ === 0) this.#faults.line('warn', 'the traffic log is behind, and leaves events out', {})
    this.#sources.counts.dropped++
    return false
  }

  #markGap(): void {
    if (this.#missed === 0) return
    this.#file.feed.say({ type: 'gap', time: Date.now(), missed: this.#missed, cause: 'disk' })
    this.#missed = 0
  }

  #fault(error: unknown): void {
    this.#file.feed.miss('fault')
    this.#faults.line('error', 'traffic log fault', { error: error instanceof Error ? error.message : typeof error })
  }

  #tick(): void {
    if (this.#hasRoom) this.#markGap()
    // Not while the disk is stuck, or files would pile up in memory.
    const mayRotate = () => this.#sinks.size === 1 && !this.#file.feed.ended
    if (mayRotate() && Date.now() - this.#file.begunAt >= this.#settings.fileAge) this.#rotate(CONTINUED)
    if (this.#isTidying) return
    this.#isTidying = true
    this.#disk
      .run(async (directory) => {
        if ((await directory.hasLostCurrent()) && mayRotate()) this.#rotate('the file was moved')
        await directory.prune()
      })
      .catch((error) => this.#faults.line('warn', 'cannot delete an old recording', { reason: causeOf(error) }))
      .finally(() => {
        this.#isTidying = false
      })
  }

  async close(): Promise<void> {
    clearInterval(this.#ticker)
    this.#markGap()
    this.#file.watcher.end('the proxy stopped')
    if (!(await this.#disk.close(CLOSE_MS))) this.#sources.log.warn('the end of the traffic log was not written')
    this.#faults.close()
  }
}
