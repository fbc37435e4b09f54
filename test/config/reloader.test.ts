import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pino } from 'pino'
import { afterEach, beforeEach, expect, onTestFinished, test, vi } from 'vitest'
import { loadConfig } from '../../src/config/load.ts'
import { ConfigError } from '../../src/config/problem.ts'
import { startReloader } from '../../src/config/reloader.ts'
import { folderWith } from '../support/programs.ts'

// The files are real; the clock is not. It starts ahead, so that a file's real change time never looks recent.
beforeEach(() => vi.useFakeTimers({ now: Date.now() + 3_600_000 }))
afterEach(() => vi.useRealTimers())
const pass = (milliseconds) => vi.advanceTimersByTimeAsync(milliseconds)

const FILES = { 'mproxy.yaml': 'acl: { file: acl }', acl: 'one' }

function watch({ folder = folderWith(FILES), duringStart = () => {}, duringApply = async () => {} } = {}) {
  const source = { file: join(folder, 'mproxy.yaml'), env: {} }
  const read = (loaded) => loaded.readText(loaded.config.acl.file, ['acl', 'file'])
  const loaded = loadConfig(source)
  read(loaded)
  const seen = { applied: [], configs: [], reports: [], lines: [] }
  const write = (name, text) => writeFileSync(join(folder, name), text)
  duringStart(write)
  const log = pino({}, { write: (line) => seen.lines.push(JSON.parse(line)) })
  const reloader = startReloader({
    source,
    loaded,
    log,
    async apply(next) {
      const text = read(next)
      await duringApply()
      seen.applied.push(text)
      seen.configs.push(next.config)
    },
    report: (ok) => seen.reports.push(ok),
  })
  onTestFinished(() => reloader.close())
  return { ...seen, ...reloader, folder, write, log }
}

test('a file is read once it has been still for 500 ms, and then not again', async () => {
  const { write, applied, reports } = watch()
  for (const text of ['t', 'tw', 'two']) {
    write('acl', text)
    await pass(499)
  }
  expect(applied).toEqual([])
  await pass(300)
  expect(applied).toEqual(['two'])
  await pass(5000)
  expect(reports).toEqual([true])
})

test('a mounted ConfigMap changes by a swap of its ..data link', async () => {
  const folder = folderWith()
  const mount = (version, acl) => {
    mkdirSync(join(folder, version))
    for (const [name, text] of Object.entries({ ...FILES, acl })) writeFileSync(join(folder, version, name), text)
    symlinkSync(version, join(folder, '..data_tmp'))
    renameSync(join(folder, '..data_tmp'), join(folder, '..data'))
  }
  mount('..1', 'one')
  for (const name of Object.keys(FILES)) symlinkSync(`..data/${name}`, join(folder, name))
  const { applied } = watch({ folder })
  for (const text of ['two', 'six']) {
    mount(`..${text}`, text)
    await pass(1000)
  }
  expect(applied).toEqual(['two', 'six'])
})

test('a change during start-up is not missed', async () => {
  const { applied } = watch({ duringStart: (write) => write('acl', 'later') })
  await pass(1000)
  expect(applied).toEqual(['later'])
})

test('an emptied file counts only when a reload is asked for', async () => {
  const { write, applied, reports, lines, reload } = watch()
  write('acl', '\n')
  await pass(1000)
  write('mproxy.yaml', 'acl: { file: acl, mode: shadow }')
  await pass(1000)
  expect([applied, reports]).toEqual([[], [false, false]])
  expect(lines[0].reason).toContain('has become empty')
  expect(await reload()).toBe(true)
  write('mproxy.yaml', 'acl: { file: acl }')
  await pass(1000)
  expect(applied).toEqual(['\n', '\n'])
})

test('a broken or deleted file is reported once, and read again when it is mended', async () => {
  const { write, folder, applied, reports, lines } = watch()
  write('mproxy.yaml', 'acl: { file')
  await pass(5000)
  expect(lines).toMatchObject([{ level: 50, reason: expect.stringContaining('mproxy.yaml:1:') }])
  rmSync(join(folder, 'mproxy.yaml'))
  await pass(5000)
  write('mproxy.yaml', FILES['mproxy.yaml'])
  await pass(5000)
  expect([applied, reports]).toEqual([['one'], [false, false, true]])
})

test('a file that only a failed reload named is watched too, and the old one no longer', async () => {
  const { write, applied } = watch()
  write('mproxy.yaml', 'acl: { file: other }')
  await pass(1000)
  write('other', 'two')
  await pass(1000)
  write('acl', 'unused')
  await pass(1000)
  expect(applied).toEqual(['two'])
})

test('a newly named file is given its 500 ms as well', async () => {
  const { write, applied, reports } = watch()
  write('mproxy.yaml', 'acl: { file: other }')
  await pass(500)
  write('other', 'half')
  vi.setSystemTime(vi.getRealSystemTime())
  await pass(250)
  write('other', 'half and half')
  vi.setSystemTime(vi.getRealSystemTime() + 3_600_000)
  await pass(1000)
  expect([applied, reports]).toEqual([['half and half'], [true]])
})

test('keys that need a restart keep their running values, and the rest applies', async () => {
  const { write, configs, lines, log, reload } = watch()
  const child = log.child({ hook: 'x' })
  write(
    'mproxy.yaml',
    'acl: { file: acl }\ntenants: {}\ndenyAction: disconnect\nlimits: { maxTopicLevels: 3 }\nlog: { level: debug, format: pretty }',
  )
  await reload()
  expect(configs[0]).toMatchObject({ denyAction: 'drop', limits: { maxTopicLevels: 3 }, log: { level: 'debug' } })
  expect([configs[0].tenants, configs[0].log.format]).toEqual([undefined, undefined])
  expect(lines[0].msg).toBe('changing log.format, denyAction, tenants needs a restart')
  expect(child.level).toBe('debug')
})

test.each([
  ['a rule', { 'mproxy.yaml': 'tenants: {}\nacl: { file: acl, rules: [{ allow: all, topics: "#" }] }' }],
  ['the ACL file', { 'mproxy.yaml': 'hooks: [./h.ts]\nacl: { file: acl }', acl: 'topic #' }],
])('a change to %s waits for the restart that tenants or hooks need', async (_, files) => {
  const { write, applied, lines, reload } = watch()
  for (const [name, text] of Object.entries(files)) write(name, text)
  expect([await reload(), applied]).toEqual([false, []])
  expect(lines.at(-1).reason).toMatch(/changing (tenants|hooks) needs a restart/)
})

test('removing acl, or an auth that a reload added, changes nothing', async () => {
  const { write, applied, lines, reload } = watch()
  write('mproxy.yaml', 'acl: { file: acl }\nauth: { anonymous: true }')
  expect(await reload()).toBe(true)
  write('mproxy.yaml', 'limits: { maxTopicLevels: 3 }')
  expect(await reload()).toBe(false)
  expect(lines.at(-1).reason).toContain('removing auth and acl needs a restart')
  expect(applied).toHaveLength(1)
})

test('reloads never overlap, and a change during one is not lost', async () => {
  const { write, applied, reload } = watch({ duringApply: () => new Promise((resolve) => setTimeout(resolve, 3000)) })
  void reload()
  await pass(100)
  write('acl', 'two')
  const later = [reload(), reload(), reload()]
  await pass(3000)
  expect(applied).toEqual(['one'])
  write('acl', 'three')
  await pass(10_000)
  expect(await Promise.all(later)).toEqual([true, true, true])
  expect(applied).toEqual(['one', 'two', 'three'])
})

test('once closed, it leaves no timer and reloads nothing', async () => {
  const { close, reload } = watch()
  close()
  expect([vi.getTimerCount(), await reload()]).toEqual([0, false])
})

test('a reload that fails for a passing reason is retried at a bounded pace, and logged once', async () => {
  const trouble = { lasts: true, attempts: 0 }
  const { write, applied, reports, lines } = watch({
    async duringApply() {
      trouble.attempts++
      if (trouble.lasts) throw new Error('not now')
    },
  })
  write('acl', 'two')
  await pass(60_000)
  expect(trouble.attempts).toBe(14)
  expect(lines).toMatchObject([{ level: 50, retrying: true }])
  trouble.lasts = false
  await pass(5000)
  expect(applied).toEqual(['two'])
  await pass(60_000)
  expect(reports).toEqual([false, true])
})

test('a retried SIGHUP still accepts an emptied file', async () => {
  const duringApply = vi.fn().mockRejectedValueOnce(new Error('not now'))
  const { write, applied, reload } = watch({ duringApply })
  write('acl', '')
  await pass(1000)
  expect(await reload()).toBe(false)
  await pass(2000)
  expect(applied).toEqual([''])
})

test('a fault in what a file holds is not retried', async () => {
  const duringApply = vi.fn().mockRejectedValue(new ConfigError({ message: 'wrong' }))
  watch({ duringApply }).write('acl', 'two')
  await pass(60_000)
  expect(duringApply).toHaveBeenCalledOnce()
})
