import { statSync } from 'node:fs'
import { type Command, Option } from 'commander'
import { ConfigError } from '../src/config/problem.ts'
import type { EventSelection, TapEvent } from '../src/observe/events/types.ts'
import { counted } from '../src/runtime/text/quantities.ts'
import type { Recording } from '../src/tools/recording/reader.ts'
import { type EventOptions, readableLines, selectionOf, tenantAdvice, withEventOptions } from './event-options.ts'
import { PrivateFile, print, remark } from './output.ts'

interface ShowOptions extends EventOptions {
  pcap?: string
  force?: boolean
}

type Takes = (event: TapEvent) => boolean

const BATCH_SIZE = 65_536

export function register(program: Command): void {
  const command = program
    .command('show')
    .description('read a recording')
    .argument('<recording>', 'what tap --record wrote; - is stdin')
  withEventOptions(command)
    .addOption(new Option('--pcap <file>', 'write a capture for Wireshark instead; - is stdout').conflicts('json'))
    .option('--force', 'replace that file if it exists')
    .action(show)
}

async function printLines(recording: Recording, takes: Takes, lineOf: (event: TapEvent) => string): Promise<void> {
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
    for await (const event of recording) {
      if (!takes(event)) continue
      batch += `${lineOf(event)}\n`
      if (batch.length >= BATCH_SIZE || process.stdout.writableLength >= BATCH_SIZE) await flush()
      // Also when the reader has to wait: the input may be a pipe, and the remarks are to come last.
      else timer ??= setImmediate(flush)
    }
  } finally {
    await flush()
  }
}

/** The output is a recording again, which says how it was narrowed. */
async function printJson(recording: Recording, takes: Takes, filter: EventSelection): Promise<void> {
  const { jsonLine } = await import('../src/tools/event-line.ts')
  const { header } = recording
  await print(`${jsonLine({ ...header, filter: { ...header.filter, ...filter } })}\n`)
  await printLines(recording, takes, jsonLine)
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

async function writeCapture(recording: Recording, takes: Takes, path: string, force?: boolean): Promise<void> {
  if (path === '-' && process.stdout.isTTY) throw new ConfigError({ message: 'a capture is binary; name a file' })
  const { Capture } = await import('../src/tools/pcap/capture.ts')
  const file = path === '-' ? undefined : new PrivateFile(path, force)
  const capture = new Capture()
  const flush = async (): Promise<void> => {
    for (const bytes of capture.take()) await (file ? file.write(bytes) : print(bytes))
  }
  try {
    for await (const event of recording) {
      if (takes(event)) capture.add(event)
      if (capture.waiting >= BATCH_SIZE) await flush()
    }
  } finally {
    await flush()
    file?.close()
  }
  if (file) remark(`wrote ${counted(capture.packets, 'MQTT packet')} to ${path}`)
}

async function show(file: string, topic: string | undefined, options: ShowOptions): Promise<void> {
  const { openRecording } = await import('../src/tools/recording/reader.ts')
  const { Selection } = await import('../src/observe/events/selection.ts')
  const { pcap, json, force } = options
  if (pcap !== undefined && isSameFile(file, pcap))
    throw new ConfigError({ message: '--pcap names the recording itself' })
  const selection = new Selection(await selectionOf(topic, options))
  let advice = tenantAdvice(options)
  const takes: Takes = (event) => {
    if (event.type === 'gap') return true
    if (advice && selection.takesClient(event.client)) advice = undefined
    return selection.takes(event)
  }
  const recording = await openRecording(file)
  if (pcap !== undefined) await writeCapture(recording, takes, pcap, force)
  else if (json) await printJson(recording, takes, selection.given)
  else await printLines(recording, takes, await readableLines(options))
  if (advice) remark(`the recording has no such client; ${advice}`)
}
