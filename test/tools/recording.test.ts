import { readFileSync } from 'node:fs'
import { gzipSync } from 'node:zlib'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { ConfigError } from '../../src/config/problem.ts'
import { decodePayload, encodePayload } from '../../src/observe/events/payload.ts'
import { LINE_SCHEMAS } from '../../src/observe/events/schema.ts'
import { Selection } from '../../src/observe/events/selection.ts'
import { LineSplitter, LineTooLong } from '../../src/runtime/line-splitter.ts'
import { lineFormatter } from '../../src/tools/event-line.ts'
import { Capture } from '../../src/tools/pcap/capture.ts'
import {
  END,
  fileWith,
  HEADER,
  jsonLines,
  linesIn,
  published,
  readAll,
  recordingOf,
  VERSION_1,
} from '../support/inspect.ts'
import { folderWith } from '../support/programs.ts'

const TEXT = readFileSync(VERSION_1, 'utf8')
const LINES = linesIn(VERSION_1)
const EVENTS = LINES.slice(1, -1)
const MESSAGE = published('a', 'x')

test('format version 1 is read with nothing lost', async () => {
  const { recording, events, stderr } = await readAll(VERSION_1)
  expect([recording.header, ...events, recording.end]).toEqual(LINES)
  // The sample stays as the first release wrote it, which had no notes.
  expect(new Set([...LINES.map(({ type }) => type), 'note'])).toEqual(new Set(LINE_SCHEMAS.keys()))
  expect(stderr).toBe('note: the recording has 1 gap, with 3 events missing\n')
})

test.each([
  ['a byte-order mark', `\ufeff${TEXT}`],
  ['CRLF', TEXT.replaceAll('\n', '\r\n')],
  ['CR', TEXT.replaceAll('\n', '\r')],
  ['blank lines', `\n${TEXT.replaceAll('\n', ' \n\n')}`],
  ['no last newline', TEXT.trimEnd()],
  ['UTF-16', Buffer.from(`\ufeff${TEXT}`, 'utf16le')],
  ['UTF-16, big-endian, unmarked', Buffer.from(TEXT, 'utf16le').swap16()],
  ['gzip', gzipSync(TEXT)],
])('a file with %s reads like the clean one', async (_, content) => {
  const { recording, events } = await readAll(fileWith(content))
  expect([events, recording.cutShort]).toEqual([EVENTS, false])
})

test('a file that is cut anywhere is read up to the cut, with a remark', async () => {
  const bytes = Buffer.from(TEXT)
  const ends = [bytes.indexOf('\n') + 1, bytes.indexOf('ü') + 1, bytes.lastIndexOf('{"type":"end"'), 777, 5000]
  for (const [end, tail] of ends.flatMap((end) => ['', '\n', '\0\0\0'].map((tail) => [end, tail]))) {
    const { events, stderr } = await readAll(fileWith(Buffer.concat([bytes.subarray(0, end), Buffer.from(tail)])))
    expect(events).toEqual(EVENTS.slice(0, bytes.subarray(0, end).toString().split('\n').length - 2))
    expect(stderr).toContain('cut short')
  }
  const { events, stderr } = await readAll(fileWith(gzipSync(TEXT).subarray(0, -100)))
  expect([events.length > 5, stderr.includes('cut short')]).toEqual([true, true])
})

test('what a later release adds is skipped, and joined recordings read as one', async () => {
  const later = jsonLines([{ ...HEADER, more: 1 }, { type: 'novelty' }, { ...MESSAGE, more: 1 }, END])
  const { events, stderr } = await readAll(fileWith(later + later))
  expect(events).toEqual([MESSAGE, MESSAGE])
  expect(stderr).toBe('note: skipped 2 lines of a type that this release does not know\n')
})

test.each([
  ['', 'the file is empty'],
  ['listeners: []\n', ':1  this is not a recording'],
  [jsonLines([MESSAGE]), ':1  this is not a recording'],
  [
    jsonLines([{ type: 'header', format: HEADER.format, version: 2 }]),
    'format version 2, and this mproxy reads up to 1',
  ],
  [`${jsonLines([HEADER])}{"type":\n${jsonLines([END])}`, ':2  this line is not JSON'],
  [jsonLines([HEADER, null]), ':2  this line is no event'],
  [jsonLines([HEADER, published('a/#', '')]), ':2  this publish is damaged: topic: holds a wildcard'],
  [jsonLines([HEADER, published('a', '!', { encoding: 'base64' })]), 'payload: is not base64'],
  [jsonLines([HEADER, published('a', '', { properties: { contentType: 1 } })]), 'properties.contentType'],
  [Buffer.from(jsonLines([HEADER, published('a', 'ü')]), 'latin1'), ':2  this line is not UTF-8'],
  [Buffer.from([0x1f, 0x8b, 1, 2, 3]), 'the compressed file is damaged'],
])('bad input %#: $1', async (content, message) => {
  await expect(readAll(fileWith(content))).rejects.toThrow(message)
})

test('a file that cannot be read is named', async () => {
  await expect(readAll(folderWith())).rejects.toThrow(ConfigError)
  await expect(readAll(`${folderWith()}/none`)).rejects.toThrow(/none {2}cannot read the recording: no such file/)
})

test('whatever passes the reader can be printed, filtered and captured', () => {
  const format = lineFormatter({ colour: false, full: false })
  const odd = fc.constantFrom(undefined, null, '', '\x1b[2J', '\ud800', -1, 0, 1.5, 255, 2 ** 32, 1e300, true, [], {}, [
    [],
  ])
  const damage = (value, path, replacement) => {
    const keys = typeof value === 'object' && value ? Object.keys(value) : []
    if (path.length === 0 || keys.length === 0) return replacement
    const key = keys[path[0] % keys.length]
    return Object.assign(structuredClone(value), { [key]: damage(value[key], path.slice(1), replacement) })
  }
  const path = fc.array(fc.nat(), { minLength: 1, maxLength: 4 })
  let passed = 0
  const property = fc.property(fc.constantFrom(...EVENTS), path, odd, (event, steps, replacement) => {
    const { data } = LINE_SCHEMAS.get(event.type).safeParse(
      JSON.parse(JSON.stringify(damage(event, steps, replacement))),
    )
    if (!data) return true
    passed++
    new Capture().add(data)
    if (data.type !== 'gap') new Selection({ topic: 'a/#', clientId: '*' }).takes(data)
    return !/[\p{Cc}\p{Cs}]/u.test(format(data))
  })
  fc.assert(property, { seed: 1, numRuns: 4000 })
  expect(passed).toBeGreaterThan(200)
})

test('lines are the same wherever the reads end, and are bounded', () => {
  const pieces = fc.array(fc.string({ unit: fc.constantFrom('a', '\r', '\n') }))
  const property = fc.property(pieces, (chunks) => {
    const splitter = new LineSplitter(1000)
    const lines = chunks.flatMap((chunk) => Array.from(splitter.push(Buffer.from(chunk)), String))
    expect([...lines, String(splitter.rest())]).toEqual(chunks.join('').split(/\r\n|\r|\n/))
  })
  fc.assert(property, { seed: 1 })
  expect(() => [...new LineSplitter(4).push(Buffer.from('12345'))]).toThrow(LineTooLong)
})

test('any payload comes back exactly', () => {
  const payloads = fc.oneof(fc.uint8Array(), fc.string({ unit: 'binary' })).map((value) => Buffer.from(value))
  const property = fc.property(payloads, (bytes) => {
    expect(decodePayload(JSON.parse(JSON.stringify(encodePayload(bytes, 1000))))).toEqual(bytes)
  })
  fc.assert(property, { seed: 1 })
})

test('a terminal gets a progress bar, which is cleared at the end', async () => {
  const { stderr } = await readAll(recordingOf(Array(1000).fill(MESSAGE)), { isTTY: true, columns: 100 })
  expect(stderr).toMatch(/█+░* +\d+% {2}\d+ kB of \d+ kB/)
  expect(stderr.endsWith('\r\x1b[K')).toBe(true)
})
