import { LINE_SCHEMAS, type RecordedLine } from '../../observe/events/schema.ts'
import type { End, Header, PublishEvent, TapEvent } from '../../observe/events/types.ts'
import { CONTINUED } from '../../observe/record/names.ts'
import { printable } from '../../runtime/text/printable.ts'
import { counted } from '../../runtime/text/quantities.ts'
import { RecordingFile } from './file-reader.ts'
import { type Listing, listRecordings, type Period } from './files.ts'
import { parseLine } from './parse-line.ts'
import { progressBar, StatusLine, type Terminal } from './progress.ts'

/** The period only spares the reading of files that lie outside it. The caller still selects events by their time. */
export interface ReadOptions extends Period {
  /** Gets the remarks when the reading ends, and on a terminal the progress bar. The default is the process's own. */
  stderr?: Terminal
  /** False leaves the bar out. */
  progress?: boolean
}

/** A file that starts within this time of another's end is its successor. */
const SAME_MOMENT_MS = 100
const MOST_FILTERS = 5

const isGone = (error: unknown): boolean => (error as NodeJS.ErrnoException).code === 'ENOENT'

/**
 * A recording, or a directory of them, read once from start to end, a line at a time:
 *
 *     const recording = await openRecording(file)
 *     for await (const event of recording) …
 *
 * Each event is valid. A damaged line is a ConfigError that names it; only the last of a file may be cut.
 */
export class Recording implements AsyncIterable<TapEvent> {
  header!: Header
  // The rest is whole once all has been read.
  end: End | undefined
  events = 0
  gaps = 0
  /** The events that the gaps stand for. */
  missed = 0
  /** Lines of a type that this release does not know. */
  skipped = 0

  readonly #listing: Listing
  readonly #stderr: Terminal
  readonly #status: StatusLine | undefined
  readonly #lines: AsyncGenerator<TapEvent | undefined>
  readonly #filters = new Set<string>()
  #cuts = 0
  #deleted = 0
  #gapsBeforePart = 0
  /** Whether this part goes on from one that was read whole, so that its `present` events tell nothing new. */
  #continues = false

  private constructor(path: string, listing: Listing, { stderr = process.stderr, progress = true }: ReadOptions) {
    this.#listing = listing
    this.#stderr = stderr
    this.#status = progress ? new StatusLine(stderr) : undefined
    this.#lines = this.#read(path)
  }

  static async open(path: string, options: ReadOptions): Promise<Recording> {
    const listing = await listRecordings(path, options).catch((error) => {
      throw new RecordingFile(path).explained(error)
    })
    const recording = new Recording(path, listing, options)
    await recording.#lines.next()
    return recording
  }

  [Symbol.asyncIterator](): AsyncGenerator<TapEvent> {
    return this.#lines as AsyncGenerator<TapEvent>
  }

  get isDirectory(): boolean {
    return this.#listing.isDirectory
  }

  get cutShort(): boolean {
    return this.#cuts > 0
  }

  /** Takes the bar off the terminal, so that a line can be printed there. It comes back by itself. */
  hideProgress(): void {
    this.#status?.clear()
  }

  /** What a conclusion from this recording has to be taken with. */
  get remarks(): string[] {
    const gaps = `${counted(this.gaps, 'gap')}, with ${counted(this.missed, 'event')} missing`
    const cut = this.isDirectory
      ? `read ${counted(this.#cuts, 'file')} with no end line (still being written, or cut short) up to the last whole event`
      : `the recording was cut short; it was read up to the cut, ${counted(this.events, 'event')}`
    return [
      this.#filters.size > 0 && `the recording holds only what a filter chose (${[...this.#filters].join('; ')})`,
      this.gaps > 0 && `the recording has ${gaps}`,
      this.skipped > 0 && `skipped ${counted(this.skipped, 'line')} of a type that this release does not know`,
      this.#deleted > 0 && `missed ${counted(this.#deleted, 'file')}, deleted during the reading`,
      this.cutShort && cut,
    ].filter((remark) => remark !== false)
  }

  /** The publishes with this text in their line, from the files that end before the period. Damage is passed over. */
  async *earlierPublishes(text: string): AsyncGenerator<PublishEvent> {
    for (const path of this.#listing.earlier) {
      this.#status?.show(() => `searching ${printable(path)}`)
      try {
        for await (const batch of new RecordingFile(path).batches()) {
          for (const bytes of batch) {
            const line = bytes.includes(text) && LINE_SCHEMAS.get('publish')?.safeParse(parseLine(bytes)).data
            if (line) yield line as PublishEvent
          }
        }
      } catch {
        // These files were not asked for, so their faults are not the reader's concern.
      }
    }
  }

  /** Pauses once, with nothing, when it has the header. */
  async *#read(given: string): AsyncGenerator<TapEvent | undefined> {
    const { files, isDirectory } = this.#listing
    const total = files.reduce((sum, { size = 0 }) => sum + size, 0)
    let done = 0
    for (const { path, size = 0 } of files) {
      const file = new RecordingFile(path, isDirectory)
      let isFirstPart = true
      try {
        for await (const batch of file.batches()) {
          if (this.header) this.#status?.show(() => progressBar(done + file.bytesRead(), total))
          for (const bytes of batch) {
            const line = file.validate(bytes)
            if (line?.type === 'header') {
              const isFirst = !this.header
              // Recordings that were joined with `cat` read as one.
              if (!isFirstPart && !this.end) this.#cuts++
              isFirstPart = false
              this.#begin(line)
              if (isFirst) yield undefined
            } else if (line && this.#takes(line)) yield line
          }
        }
        if (!file.hasHeader || file.isCut || !this.end) this.#cuts++
      } catch (error) {
        // The proxy deletes its oldest files while it runs.
        if (!isDirectory || !isGone(error)) throw file.explained(error)
        this.#deleted++
      } finally {
        this.#status?.clear()
        this.skipped += file.skipped
        done += size
      }
    }
    if (!this.header) {
      const what = isDirectory ? 'the files in this directory are empty' : 'the file is empty'
      throw new RecordingFile(given).error(`${what}; a recording is what \`mproxy tap --record\` writes`)
    }
    for (const remark of this.remarks) this.#stderr.write(`note: ${printable(remark)}\n`)
  }

  #begin(header: Header): void {
    const { end } = this
    const follows = end?.reason === CONTINUED && Math.abs(header.time - end.time) <= SAME_MOMENT_MS
    this.#continues = follows && this.gaps === this.#gapsBeforePart
    this.#gapsBeforePart = this.gaps
    this.end = undefined
    this.header ??= header
    // The whole has only the attributes that all its parts have.
    this.header.attributes = this.header.attributes.filter((name) => header.attributes.includes(name))
    const filter = Object.entries(header.filter).map(([key, value]) => `${key} ${value}`)
    if (filter.length > 0 && this.#filters.size < MOST_FILTERS) this.#filters.add(filter.join(', '))
  }

  #takes(line: Exclude<RecordedLine, Header>): line is TapEvent {
    this.end = line.type === 'end' ? line : undefined
    if (line.type === 'end' || (line.type === 'present' && this.#continues)) return false
    if (line.type === 'gap') {
      this.gaps++
      this.missed += line.missed
    } else this.events++
    return true
  }
}

/**
 * `path` is a file, a directory, or `-` for the standard input. Resolves once the first header has been read. Throws a
 * ConfigError, as the iteration may.
 */
export const openRecording = (path: string, options: ReadOptions = {}): Promise<Recording> =>
  Recording.open(path, options)
