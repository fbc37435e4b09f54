import { statSync } from 'node:fs'
import { type Command, Option } from 'commander'
import { ConfigError } from '../src/config/problem.ts'
import type { Decoders } from '../src/observe/decoders/index.ts'
import type { ClientEvent, EventSelection, GapEvent, TapEvent } from '../src/observe/events/types.ts'
import { counted } from '../src/runtime/text/quantities.ts'
import type { Recording } from '../src/tools/recording/reader.ts'
import {
  type EventOptions,
  MOMENT_HELP,
  parseMoment,
  selectionOf,
  tenantAdvice,
  withEventOptions,
  withSinceOption,
} from './event-options.ts'
import { hasColours, PrivateFile, print, remark } from './output.ts'

interface ShowOptions extends EventOptions {
  since?: number
  until?: number
  config?: string
  pcap?: string
  force?: boolean
}

type Events = AsyncIterable<TapEvent>
/** A line, or the pieces of a long one. */
type LinesOf = (event: TapEvent) => string | Iterable<string>

const BATCH_SIZE = 65_536

export function register(program: Command): void {
  const command = program
    .command('show')
    .description('read a recording, or a traffic log')
    .argument('<recording>', 'what tap --record wrote, or a directory of recordings; - is stdin')
  withSinceOption(withEventOptions(command))
    .option('--until <time>', `stop at ${MOMENT_HELP}`, (text) => parseMoment(text))
    .option('-c, --config <file>', 'decode payloads with the decoders of this config')
    .addOption(new Option('--pcap <file>', 'write a capture for Wireshark instead; - is stdout').conflicts('json'))
    .option('--force', 'replace that file if it exists')
    .action(show)
}

async function printLines(recording: Recording, events: Events, lineOf: LinesOf): Promise<void> {
  let batch = ''
  let timer: NodeJS.Immediate | undefined
  const flush = (): Promise<void> => {
    clearImmediate(timer)
    timer = undefined
    const text = batch
    batch = ''
    if (process.stdout.isTTY) recording.hideProgress()
    return print(text)
  }
  try {
    for await (const event of events) {
      const line = lineOf(event)
      for (const piece of typeof line === 'string' ? [line] : line) {
        if (batch.length >= BATCH_SIZE) await flush()
        batch += piece
      }
      batch += '\n'
      if (batch.length >= BATCH_SIZE || process.stdout.writableLength >= BATCH_SIZE) await flush()
      // Also when the reader has to wait: the input may be a pipe, and the remarks are to come last.
      else timer ??= setImmediate(flush)
    }
  } finally {
    await flush()
  }
}

/** The output is a recording again, which says how it was narrowed. */
async function printJson(recording: Recording, events: Events, filter: EventSelection): Promise<void> {
  const { jsonLine, jsonLineInPieces } = await import('../src/tools/event-line.ts')
  const { header } = recording
  await print(`${jsonLine({ ...header, filter: { ...header.filter, ...filter } })}\n`)
  await printLines(recording, events, jsonLineInPieces)
  if (recording.end && !recording.cutShort) await print(`${jsonLine(recording.end)}\n`)
}

function isSameFile(...paths: [string, string]): boolean {
  try {
    const [one, other] = [statSync(paths[0]), statSync(paths[1])]
    return one.dev === other.dev && one.ino === other.ino
  } catch {
    return false
  }
}

async function writeCapture(events: Events, path: string, force?: boolean): Promise<void> {
  if (path === '-' && process.stdout.isTTY) throw new ConfigError({ message: 'a capture is binary; name a file' })
  const { Capture } = await import('../src/tools/pcap/capture.ts')
  const file = path === '-' ? undefined : new PrivateFile(path, force)
  const capture = new Capture()
  const flush = async (): Promise<void> => {
    for (const bytes of capture.take()) await (file ? file.write(bytes) : print(bytes))
  }
  try {
    for await (const event of events) {
      capture.add(event)
      if (capture.waiting >= BATCH_SIZE) await flush()
    }
  } finally {
    await flush()
    file?.close()
  }
  if (file) remark(`wrote ${counted(capture.packets, 'MQTT packet')} to ${path}`)
}

/** Only those of a config that is named: the one in this directory may be of another proxy, or need its secrets. */
async function decodersOf({ config }: ShowOptions): Promise<Decoders> {
  const { Decoders, loadDecoders } = await import('../src/observe/decoders/index.ts')
  if (config === undefined) return new Decoders()
  const { loadConfig } = await import('../src/config/load.ts')
  return loadDecoders(loadConfig({ file: config }))
}

async function datedLines(recording: Recording, file: string, { full = false }: ShowOptions): Promise<LinesOf> {
  const { isSameDay, lineFormatter } = await import('../src/tools/event-line.ts')
  const { lastTimeIn } = await import('../src/tools/recording/files.ts')
  const start = recording.header.time
  const dates = recording.isDirectory || !isSameDay(start, (await lastTimeIn(file)) ?? start)
  return lineFormatter({ full, colour: hasColours(), dates, start })
}

async function show(file: string, topic: string | undefined, options: ShowOptions): Promise<void> {
  const { openRecording } = await import('../src/tools/recording/reader.ts')
  const { selectEvents } = await import('../src/tools/recording/select.ts')
  const { Selection } = await import('../src/observe/events/selection.ts')
  const { pcap, json, force, since, until, grep } = options
  if (pcap !== undefined && isSameFile(file, pcap))
    throw new ConfigError({ message: '--pcap names the recording itself' })
  if (since !== undefined && until !== undefined && since > until)
    throw new ConfigError({ message: '--since is later than --until' })
  const selection = new Selection(await selectionOf(topic, options))
  const decoders = pcap === undefined || grep !== undefined ? await decodersOf(options) : undefined
  let advice = tenantAdvice(options)
  const takes = (event: ClientEvent): boolean => {
    if (advice && selection.takesClient(event.client)) advice = undefined
    return selection.takes(event)
  }
  const takesGap = (gap: GapEvent): boolean => selection.takesGap(gap)
  const recording = await openRecording(file, { since, until })
  const decodesAgain = options.config !== undefined
  const events = selectEvents(recording, { takes, takesGap, since, until, grep, decoders, decodesAgain })
  if (pcap !== undefined) await writeCapture(events, pcap, force)
  else if (json) await printJson(recording, events, selection.given)
  else await printLines(recording, events, await datedLines(recording, file, options))
  if (advice) remark(`the recording has no such client; ${advice}`)
}
