import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { parseMoment } from '../../cmd/event-options.ts'
import { fileNameAt } from '../../src/observe/record/names.ts'
import { openRecording } from '../../src/tools/recording/reader.ts'
import { all, hex, int, sized } from '../observe/decoders/support.ts'
import { connectDevice } from '../support/endpoint.ts'
import { END, HEADER, jsonLines, published, readAll, recordingOf, TIME } from '../support/inspect.ts'
import { folderWith, runCommand } from '../support/programs.ts'
import { testProxy } from '../support/proxy.ts'

const DAY = 86_400_000
const dayAt = (day) => TIME + day * DAY
const binary = (topic, bytes, fields = {}) =>
  published(topic, bytes.toString('base64'), { encoding: 'base64', ...fields })
const textOn = (day, ...events) =>
  jsonLines([{ ...HEADER, time: dayAt(day) }, ...events, END].map((line) => ({ ...line, time: dayAt(day) })))
const fileOn = (day, ...events) => ({ [fileNameAt(dayAt(day))]: textOn(day, ...events) })
const topicsIn = async (path) => (await readAll(path)).events.map(({ topic }) => topic)
const show = (...args) => runCommand(['show', ...args], { env: { ...process.env, TZ: 'UTC' } })

const BIRTH = binary('spBv1.0/g/NBIRTH/n', sized(2, sized(1, 'speed'), int(2, 1), int(4, 3)))
const DATA = binary('spBv1.0/g/NDATA/n', all(sized(2, int(2, 1), int(10, -7))))
const threeDays = () =>
  folderWith({
    ...fileOn(0, BIRTH),
    ...fileOn(1, published('b', 'two')),
    ...fileOn(2, DATA),
    ...fileOn(3, published('d', '')),
  })

describe('a directory', () => {
  test('is read in the order of its names, compressed or not, and past files that a crash has cut', async () => {
    const folder = folderWith({
      '1.jsonl': '',
      '2.jsonl': textOn(0, published('a', ''), published('lost', '')).slice(0, -100),
      '3.jsonl': '{"type":"header","for',
      '4.jsonl': '\0\0\0\0',
      '10.jsonl.gz': gzipSync(textOn(1, published('b', ''))),
      'README.txt': 'words',
    })
    expect(await topicsIn(folder)).toEqual(['a', 'b'])
    expect((await readAll(folder)).stderr).toContain('read 4 files with no end')
  })

  test.each([
    [{}, /has no recording/],
    [{ 'a.jsonl': '' }, /files in this directory are empty/],
    [{ 'a.jsonl': textOn(0), 'audit.jsonl': '{"type":"login"}\n' }, /audit.jsonl:1 +this is not a recording/],
  ])('says what is wrong with it: %#', async (files, message) => {
    await expect(readAll(folderWith(files))).rejects.toThrow(message)
  })

  test('may lose a file while it is read', async () => {
    const folder = threeDays()
    const recording = await openRecording(folder, { stderr: { write() {} } })
    rmSync(join(folder, fileNameAt(dayAt(1))))
    for await (const _ of recording);
    expect([recording.events, recording.remarks]).toEqual([3, ['missed 1 file, deleted during the reading']])
  })

  test('serves learn, check --against and replay', async () => {
    const folder = folderWith({ ...fileOn(0, published('a', '1')), ...fileOn(1, published('b', '2')) })
    const learned = await runCommand(['learn', folder])
    const cwd = folderWith({
      'mproxy.yaml': `broker: { url: embedded }\n${learned.stdout}`,
      'none.yaml': 'acl: { rules: [] }',
    })
    const checks = ['mproxy.yaml', 'none.yaml'].map((file) =>
      runCommand(['check', '-c', file, '--against', folder], { cwd }),
    )
    expect((await Promise.all(checks)).map(({ status }) => status)).toEqual([0, 1])
    const proxy = await testProxy()
    const device = await connectDevice(proxy)
    await device.subscribe(['#'])
    await runCommand(['replay', folder, '--to', proxy.listeners[0].url, '--speed', 'max'])
    expect([(await device.next()).topic, (await device.next()).topic]).toEqual(['a', 'b'])
  })
})

test('--since and --until select by time, and a birth from before still gives its names', async () => {
  const { stdout } = await show(threeDays(), '--since', '2026-09-23', '--until', '2026-09-24 14:00')
  expect(stdout).toMatch(/^2026-09-23 14:13:20.000 pump +↑ PUBLISH +spBv1.0\/g\/NDATA\/n sparkplug speed=-7\n$/)
})

test('--grep finds a decoded value, also where the filter leaves out the birth', async () => {
  const { stdout } = await show(threeDays(), 'spBv1.0/+/NDATA/#', '--grep', 'speed', '--json')
  const [header, ...rest] = stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
  expect(header.filter.grep).toBe('speed')
  expect(rest).toMatchObject([
    { payload: DATA.payload, decoded: { value: { metrics: [{ value: -7 }] } } },
    { type: 'end' },
  ])
})

test('a recorded value is kept, unless -c gives a decoder', async () => {
  const file = recordingOf([binary('a', gzipSync(hex('8101')), { decoded: { format: 'msgpack', value: 'old' } })])
  const config = join(folderWith({ 'c.yaml': 'decoders: [{ topic: a, format: cbor }]' }), 'c.yaml')
  const [kept, decoded] = await Promise.all([show(file), show(file, '-c', config)])
  expect(kept.stdout).toMatch(/^14:13:20.000 .* a msgpack "old"\n$/)
  expect(decoded.stdout).toMatch(/ a cbor \[1\]\n$/)
})

test('a file of several days has dates, and a pipe from its second day on', async () => {
  const input = textOn(0, published('a', '')) + textOn(1, published('b', ''))
  const file = join(folderWith({ 'a.jsonl': input }), 'a.jsonl')
  const results = await Promise.all([show(file), runCommand(['show', '-'], { input, env: { TZ: 'UTC' } })])
  expect(results.map(({ stdout }) => stdout.match(/^\S+/gm))).toEqual([
    ['2026-09-21', '2026-09-22'],
    ['14:13:20.000', '2026-09-22'],
  ])
})

test('long payloads come back whole from --json', async () => {
  const [one, other] = [1, 2].map((byte) => Buffer.alloc(2 ** 20 + 1, byte).toString('base64'))
  const event = published('é', one, { encoding: 'base64', broker: { payload: other, encoding: 'base64' } })
  const { stdout } = await show(recordingOf([event]), '--json')
  expect(JSON.parse(stdout.split('\n')[1])).toEqual(event)
})

test('a moment is a time ago, the last time that the clock showed it, or a date', () => {
  const local = (...parts) => new Date(2026, 0, ...parts).getTime()
  const read = (text) => parseMoment(text, local(31, 9))
  expect(['10m', '03:00', '23:30:15', '2026-01-02', '2026-01-02 03:04'].map(read)).toEqual([
    local(31, 8, 50),
    local(31, 3),
    local(30, 23, 30, 15),
    local(2),
    local(2, 3, 4),
  ])
  expect(read('2026-01-02T03:04:05+01:00')).toBe(Date.UTC(2026, 0, 2, 2, 4, 5))
  for (const text of ['10', '', '25:00', '2026-02-30', '01/02/2026'])
    expect(() => read(text)).toThrow('Expected a time')
})

test('a gap of another device or tenant is left out with that device’s events', async () => {
  const gap = (missed, whose = {}) => ({ type: 'gap', time: TIME, missed, cause: 'sampled', ...whose })
  const file = recordingOf([
    gap(1, { clientId: 'pump', tenant: 'acme' }),
    gap(2, { clientId: 'pump', tenant: 'globex' }),
    gap(3, { clientId: 'valve', tenant: 'acme' }),
    gap(4),
  ])
  const { stdout } = await show(file, '--tenant', 'acme', '--client-id', 'pu*', '--json')
  expect(stdout.match(/(?<="missed":)\d+/g)).toEqual(['1', '4'])
})
