// Follows a tap's stream to its end: into a recording, onto stdout, or both.

import { ConfigError } from '../src/config/problem.ts'
import { FORMAT, FORMAT_VERSION, LONGEST_LINE } from '../src/observe/events/format.ts'
import type { End, TapEvent, TapLine } from '../src/observe/events/types.ts'
import { LineSplitter, LineTooLong } from '../src/runtime/line-splitter.ts'
import { printable } from '../src/runtime/text/printable.ts'
import { counted, formatSize } from '../src/runtime/text/quantities.ts'
import type { Query, Remote } from '../src/tools/admin-client/client.ts'
import { PrivateFile, print, remark } from './output.ts'

export interface Outputs {
  record: string | undefined
  force: boolean | undefined
  /** False where the stream ends by itself, at the present. */
  follows: boolean
  printAs: 'json' | ((event: TapEvent) => string) | undefined
}

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const
/** How long the rest of the stream may take after a signal. */
const GRACE_MS = { keeping: 15_000, reading: 1000 }
/** Lines a second that are shown beside a recording, which must not lose events to a terminal's pace. */
const SHOWN_WHILE_RECORDING = 500
const NEWLINE = Buffer.from('\n')

// The proxy puts the type first, so a recorder need not parse what it does not show.
const typeOf = (line: Buffer): string | undefined => /^\{"type":"(\w+)"/.exec(line.toString('latin1', 0, 32))?.[1]

class Follower {
  events = 0
  missed = 0
  unshown = 0
  bytes = 0
  end: End | undefined
  readonly #admin: Remote
  readonly #outputs: Outputs
  readonly #splitter = new LineSplitter(LONGEST_LINE)
  #file: PrivateFile | undefined
  #started = false
  #second = 0
  #shownThisSecond = 0

  constructor(admin: Remote, outputs: Outputs) {
    this.#admin = admin
    this.#outputs = outputs
  }

  async take(chunk: Buffer): Promise<void> {
    const kept: Buffer[] = []
    let text = ''
    for (const line of this.#splitter.push(chunk)) {
      const type = typeOf(line)
      if (type === 'heartbeat') continue
      this.#note(type, line)
      if (this.#file) kept.push(Buffer.concat([line, NEWLINE]))
      const shown = this.#shown(type, line)
      if (shown) text += `${shown}\n`
    }
    const bytes = Buffer.concat(kept)
    this.#file?.write(bytes)
    this.bytes += bytes.length
    const printed = print(text)
    if (!this.#file || this.#outputs.printAs === 'json') await printed
  }

  #parse<Line extends TapLine>(line: Buffer): Line {
    try {
      return JSON.parse(line.toString())
    } catch {
      throw this.#admin.stranger('a line is not JSON')
    }
  }

  #note(type: string | undefined, line: Buffer): void {
    if (!this.#started) this.#start(this.#parse(line))
    else if (type === 'end') this.end = this.#parse<End>(line)
    else if (type === 'gap') this.missed += this.#parse<TapLine & { type: 'gap' }>(line).missed
    else this.events++
  }

  #start(header: TapLine | null): void {
    const { record, force, follows } = this.#outputs
    if (header?.type !== 'header' || header.format !== FORMAT) throw this.#admin.stranger('no header')
    if (header.version > FORMAT_VERSION) {
      throw new ConfigError({ message: `the proxy is mproxy ${header.mproxy}, whose tap this release cannot read` })
    }
    if (record !== undefined) this.#file = new PrivateFile(record, force)
    this.#started = true
    if (!follows) return
    remark(`watching ${this.#admin.origin}${record === undefined ? '' : `, recording to ${record}`}; Ctrl-C stops`)
  }

  #shown(type: string | undefined, line: Buffer): string | undefined {
    const { printAs } = this.#outputs
    if (printAs === 'json') return printable(line.toString())
    if (!printAs || type === 'header' || type === 'end') return undefined
    if (!this.#file || this.#hasTimeToShow()) return printAs(this.#parse<TapEvent>(line))
    if (this.unshown++ === 0) remark('note: the traffic is too quick to show all of it; the recording still gets it')
    return undefined
  }

  #hasTimeToShow(): boolean {
    const second = Math.floor(performance.now() / 1000)
    if (second !== this.#second) this.#shownThisSecond = 0
    this.#second = second
    return ++this.#shownThisSecond <= SHOWN_WHILE_RECORDING && process.stdout.writableLength < 2 ** 20
  }

  close(): void {
    const missed = this.missed > 0 ? `missed ${counted(this.missed, 'event')}` : ''
    this.#file?.close()
    if (this.#file) {
      const recorded = `recorded ${counted(this.events, 'event')} (${formatSize(this.bytes)}) to ${this.#outputs.record}`
      remark([recorded, missed].filter(Boolean).join('; '))
    } else if (missed) remark(missed)
  }
}

export async function follow(admin: Remote, query: Query, outputs: Outputs): Promise<void> {
  const response = await admin.send('GET', 'tap', query)
  const follower = new Follower(admin, outputs)
  const isKept = outputs.record !== undefined || outputs.printAs === 'json'
  // A recording goes on when the reader of stdout has left.
  if (outputs.record !== undefined) process.stdout.on('error', () => {})

  let stopping = false
  const giveUp = (): void => {
    if (!follower.end && isKept) remark('stopped before the proxy had sent all; the last events are missing')
    process.exit(follower.end || !isKept ? process.exitCode : 2)
  }
  const stop = (): void => {
    // `npx` and `timeout` pass a signal on as well, so a second one is no sign of impatience.
    if (stopping) return
    stopping = true
    setTimeout(giveUp, isKept ? GRACE_MS.keeping : GRACE_MS.reading).unref()
    // The stream tells how this went.
    admin.send('DELETE', `tap/${response.headers['mproxy-watcher']}`).then(
      (answer) => answer.resume(),
      () => {},
    )
  }
  for (const signal of SIGNALS) process.on(signal, stop)

  try {
    for await (const chunk of admin.chunks(response)) await follower.take(chunk)
  } catch (error) {
    throw error instanceof LineTooLong ? admin.stranger(error.message) : error
  }
  follower.close()
  if (!follower.end) throw new ConfigError({ message: `lost the admin server at ${admin.origin}: the tap broke off` })
  if (!stopping && outputs.follows) remark(follower.end.reason)
  if (!outputs.follows && follower.events === 0) remark('history has no such event')
}
