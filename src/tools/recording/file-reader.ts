import { isUtf8 } from 'node:buffer'
import { causeOf } from '../../config/files.ts'
import { formatKey } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import { FORMAT, FORMAT_VERSION, LONGEST_LINE } from '../../observe/events/format.ts'
import { LINE_SCHEMAS, type RecordedLine } from '../../observe/events/schema.ts'
import { LineSplitter, LineTooLong } from '../../runtime/line-splitter.ts'
import { Sweeper } from '../../runtime/memory/sweeper.ts'
import { BLANK, NOT_JSON, parseLine } from './parse-line.ts'
import { openSource } from './source.ts'

const NOT_A_RECORDING = 'this is not a recording: its first line is not the header that `mproxy tap --record` writes'
const HEADER_START = `{"type":"header","format":"${FORMAT}"`

/** Turns one file into valid lines. A damaged line is a ConfigError that names it; only the last may be cut. */
export class RecordingFile {
  hasHeader = false
  /** Lines of a type that this release does not know. */
  skipped = 0
  /** Of the file as it is stored. */
  bytesRead = (): number => 0

  readonly #path: string
  readonly #mayLackHeader: boolean
  readonly #sweeper = new Sweeper()
  #number = 0
  /** A line that is not JSON. It is the cut if no other follows. */
  #broken: number | undefined

  /** `mayLackHeader` is for a traffic log, in which a crash or a full disk may cut a file within its first line. */
  constructor(path: string, mayLackHeader = false) {
    this.#path = path
    this.#mayLackHeader = mayLackHeader
  }

  get isCut(): boolean {
    return this.#broken !== undefined
  }

  /** The bytes of each line, in batches, since a wait for each would take longer than reading it. */
  async *batches(): AsyncGenerator<Iterable<Buffer>> {
    const splitter = new LineSplitter(LONGEST_LINE)
    const source = await openSource(this.#path)
    this.bytesRead = source.bytesRead
    for await (const chunk of source.chunks) yield splitter.push(chunk)
    yield [splitter.rest()]
  }

  /** To be given every line, in order. */
  validate(bytes: Buffer): RecordedLine | undefined {
    const number = ++this.#number
    this.#sweeper.makeRoom(bytes.length)
    const value = parseLine(bytes)
    if (value === BLANK) return undefined
    if (this.#broken) throw this.error('this line is not JSON; mend or remove it', this.#broken)
    if (value === NOT_JSON && (this.hasHeader || this.#isCutHeader(bytes))) {
      this.#broken = number
      return undefined
    }
    const { type, format, version } = (value ?? {}) as Record<string, unknown>
    if (!this.hasHeader && (type !== 'header' || format !== FORMAT)) throw this.error(NOT_A_RECORDING, number)
    if (!isUtf8(bytes)) throw this.error('this line is not UTF-8; save the file as UTF-8', number)
    if (typeof type !== 'string') throw this.error('this line is no event: it has no "type"', number)
    if (type === 'header' && typeof version === 'number' && version > FORMAT_VERSION) {
      const versions = `format version ${version}, and this mproxy reads up to ${FORMAT_VERSION}`
      throw this.error(`the recording has ${versions}; use a newer mproxy`, number)
    }
    const result = LINE_SCHEMAS.get(type)?.safeParse(value)
    if (!result && type !== 'heartbeat') this.skipped++
    const [issue] = result?.error?.issues ?? []
    if (issue)
      throw this.error(`this ${type} is damaged: ${formatKey(issue.path as string[])}: ${issue.message}`, number)
    this.hasHeader = true
    return result?.data
  }

  /** After a power cut, the unwritten part of a file may read as zeros. */
  #isCutHeader(bytes: Buffer): boolean {
    const start = bytes.toString('latin1', 0, HEADER_START.length).replace(/\0+$/, '')
    return this.#mayLackHeader && HEADER_START.startsWith(start)
  }

  /** What went wrong in reading, as a ConfigError where it is the file's fault. */
  explained(error: unknown): unknown {
    if (error instanceof LineTooLong)
      return this.error(this.hasHeader ? error.message : NOT_A_RECORDING, this.#number + 1)
    const { code = '', syscall, message } = error as NodeJS.ErrnoException
    if (code.startsWith('Z_')) return this.error(`the compressed file is damaged: ${message}`)
    if (code === 'ERR_ENCODING_INVALID_ENCODED_DATA') return this.error('the file is neither UTF-8 nor valid UTF-16')
    return syscall ? this.error(`cannot read the recording: ${causeOf(error)}`) : error
  }

  error(message: string, line?: number): ConfigError {
    return new ConfigError({ place: { file: this.#path === '-' ? 'stdin' : this.#path, line }, message })
  }
}
