import { isUtf8 } from 'node:buffer'
import { causeOf } from '../../config/files.ts'
import { formatKey } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import { FORMAT, FORMAT_VERSION, LONGEST_LINE } from '../../observe/events/format.ts'
import { LINE_SCHEMAS, type RecordedLine } from '../../observe/events/schema.ts'
import type { End, Header, TapEvent } from '../../observe/events/types.ts'
import { LineSplitter, LineTooLong } from '../../runtime/line-splitter.ts'
import { Sweeper } from '../../runtime/memory/sweeper.ts'
import { printable } from '../../runtime/text/printable.ts'
import { counted } from '../../runtime/text/quantities.ts'
import { progressBar, StatusLine, type Terminal } from './progress.ts'
import { openSource } from './source.ts'

export interface ReadOptions {
  /** Gets the remarks when the reading ends, and on a terminal the progress bar. The default is the process's own. */
  stderr?: Terminal
  /** False leaves the bar out. */
  progress?: boolean
}

const NOT_A_RECORDING = 'this is not a recording: its first line is not the header that `mproxy tap --record` writes'
const BLANK = Symbol('blank')
const NOT_JSON = Symbol('not JSON')

function parse(bytes: Buffer): unknown {
  const text = bytes.toString()
  try {
    // Trimming also takes off a byte-order mark.
    return JSON.parse(text.trim())
  } catch {
    return text.trim() === '' ? BLANK : NOT_JSON
  }
}

/**
 * A recording, read once from start to end, a line at a time:
 *
 *     const recording = await openRecording(file)
 *     for await (const event of recording) …
 *
 * Each event is valid. A damaged line is a ConfigError that names it; only the last may be cut.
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
  cutShort = false

  readonly #file: string
  readonly #stderr: Terminal
  readonly #status: StatusLine | undefined
  readonly #lines: AsyncGenerator<TapEvent | undefined>
  readonly #sweeper = new Sweeper()
  #number = 0
  /** A line that is not JSON. It is the cut if no other follows. */
  #broken: number | undefined

  private constructor(file: string, { stderr = process.stderr, progress = true }: ReadOptions) {
    this.#file = file
    this.#stderr = stderr
    this.#status = progress ? new StatusLine(stderr) : undefined
    this.#lines = this.#read()
  }

  static async open(file: string, options: ReadOptions): Promise<Recording> {
    const recording = new Recording(file, options)
    await recording.#lines.next()
    return recording
  }

  [Symbol.asyncIterator](): AsyncGenerator<TapEvent> {
    return this.#lines as AsyncGenerator<TapEvent>
  }

  /** Takes the bar off the terminal, so that a line can be printed there. It comes back by itself. */
  hideProgress(): void {
    this.#status?.clear()
  }

  /** What a conclusion from this recording has to be taken with. */
  get remarks(): string[] {
    const gaps = `${counted(this.gaps, 'gap')}, with ${counted(this.missed, 'event')} missing`
    const filter = Object.entries(this.header.filter).map(([key, value]) => `${key} ${value}`)
    return [
      filter.length > 0 && `the recording holds only what a filter chose (${filter.join(', ')})`,
      this.gaps > 0 && `the recording has ${gaps}`,
      this.skipped > 0 && `skipped ${counted(this.skipped, 'line')} of a type that this release does not know`,
      this.cutShort && `the recording was cut short; it was read up to the cut, ${counted(this.events, 'event')}`,
    ].filter((remark) => remark !== false)
  }

  /** Pauses once, with nothing, when it has the header. */
  async *#read(): AsyncGenerator<TapEvent | undefined> {
    const splitter = new LineSplitter(LONGEST_LINE)
    try {
      const source = await openSource(this.#file)
      const batches = async function* (): AsyncGenerator<Iterable<Buffer>> {
        for await (const chunk of source.chunks) yield splitter.push(chunk)
        yield [splitter.rest()]
      }
      for await (const batch of batches()) {
        if (this.header) this.#status?.show(() => progressBar(source.bytesRead(), source.size))
        for (const bytes of batch) {
          const hadHeader = this.header !== undefined
          const event = this.#take(this.#validate(bytes))
          if (event || (!hadHeader && this.header)) yield event
        }
      }
    } catch (error) {
      throw this.#explained(error)
    } finally {
      this.#status?.clear()
    }
    if (!this.header) throw this.#error('the file is empty; a recording is what `mproxy tap --record` writes')
    this.cutShort ||= !this.end || this.#broken !== undefined
    for (const remark of this.remarks) this.#stderr.write(`note: ${printable(remark)}\n`)
  }

  #validate(bytes: Buffer): RecordedLine | undefined {
    const number = ++this.#number
    this.#sweeper.makeRoom(bytes.length)
    const value = parse(bytes)
    if (value === BLANK) return undefined
    if (this.#broken) throw this.#error('this line is not JSON; mend or remove it', this.#broken)
    const { type, format, version } = (value ?? {}) as Record<string, unknown>
    if (!this.header && (type !== 'header' || format !== FORMAT)) throw this.#error(NOT_A_RECORDING, number)
    if (value === NOT_JSON) {
      this.#broken = number
      return undefined
    }
    if (!isUtf8(bytes)) throw this.#error('this line is not UTF-8; save the file as UTF-8', number)
    if (typeof type !== 'string') throw this.#error('this line is no event: it has no "type"', number)
    if (type === 'header' && typeof version === 'number' && version > FORMAT_VERSION) {
      const versions = `format version ${version}, and this mproxy reads up to ${FORMAT_VERSION}`
      throw this.#error(`the recording has ${versions}; use a newer mproxy`, number)
    }
    const result = LINE_SCHEMAS.get(type)?.safeParse(value)
    if (!result && type !== 'heartbeat') this.skipped++
    const [issue] = result?.error?.issues ?? []
    if (!issue) return result?.data
    throw this.#error(`this ${type} is damaged: ${formatKey(issue.path as string[])}: ${issue.message}`, number)
  }

  #take(line: RecordedLine | undefined): TapEvent | undefined {
    if (!line) return undefined
    if (line.type === 'header') {
      // Recordings that were joined with `cat` read as one, which has only the attributes that all of them have.
      if (this.header) {
        this.cutShort ||= !this.end
        this.header.attributes = this.header.attributes.filter((name) => line.attributes.includes(name))
      }
      this.header ??= line
    }
    this.end = line.type === 'end' ? line : undefined
    if (line.type === 'header' || line.type === 'end') return undefined
    if (line.type === 'gap') {
      this.gaps++
      this.missed += line.missed
    } else this.events++
    return line
  }

  #explained(error: unknown): unknown {
    if (error instanceof LineTooLong)
      return this.#error(this.header ? error.message : NOT_A_RECORDING, this.#number + 1)
    const { code = '', syscall, message } = error as NodeJS.ErrnoException
    if (code.startsWith('Z_')) return this.#error(`the compressed file is damaged: ${message}`)
    if (code === 'ERR_ENCODING_INVALID_ENCODED_DATA') return this.#error('the file is neither UTF-8 nor valid UTF-16')
    return syscall ? this.#error(`cannot read the recording: ${causeOf(error)}`) : error
  }

  #error(message: string, line?: number): ConfigError {
    return new ConfigError({ place: { file: this.#file === '-' ? 'stdin' : this.#file, line }, message })
  }
}

/** Resolves once the header has been read. `-` is the standard input. Throws a ConfigError, as the iteration may. */
export const openRecording = (file: string, options: ReadOptions = {}): Promise<Recording> =>
  Recording.open(file, options)
