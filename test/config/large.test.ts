import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { FileReader } from '../../src/config/files.ts'
import { areEqual, fromPieces, toPieces } from '../../src/config/large-values.ts'
import { loadConfig } from '../../src/config/load.ts'
import { loadAgain } from '../../src/config/load-again.ts'
import { decodeText } from '../../src/config/text.ts'
import { runAtOnce } from '../../src/runtime/steps.ts'
import { folderWith } from '../support/programs.ts'

const RULES = Array.from({ length: 600 }, (_, n) => `    - { allow: all, topics: a/${n} }\n`).join('')
const LARGE = `broker: { url: embedded, password: "\${file:secret}" }\nacl:\n  rules:\n${RULES}`
const again = (source, reader = new FileReader(() => {})) => loadAgain(source, reader, new AbortController().signal)

function sourceOf(text) {
  const folder = folderWith({ 'mproxy.yaml': text, secret: 'one' })
  return { folder, source: { file: join(folder, 'mproxy.yaml'), env: {} } }
}

test('a program’s large values are read again as they were at the start', async () => {
  const values = { acl: { rules: [{ allow: 'all', topics: Array.from({ length: 3000 }, (_, n) => `a/${n}`) }] } }
  expect((await again({ values })).config).toEqual(loadConfig({ values }).config)
})

test('a large config has the values, places and watched files that start-up would give it', async () => {
  const { folder, source } = sourceOf(LARGE)
  const guarded = []
  const loaded = await again(source, new FileReader((file) => guarded.push(file)))
  expect(loaded.config).toEqual(loadConfig({ ...source }).config)
  expect(loaded.locate(['acl', 'rules', 599, 'topics'])).toEqual({ file: source.file, line: 603, column: 21 })
  expect(guarded).toEqual([source.file, join(folder, 'secret')])
  expect([...loaded.files.keys()]).toEqual(guarded)
})

test('a mistake in a large config keeps its place', async () => {
  const { source } = sourceOf(`${LARGE}    - { allow: all, topic: b }\n`)
  await expect(again(source)).rejects.toThrow('mproxy.yaml:604:21  unknown key "topic" in acl.rules[600]')
})

test('closing ends a reload that is being parsed', async () => {
  const closing = new AbortController()
  const loading = loadAgain(sourceOf(LARGE).source, new FileReader(), closing.signal)
  setImmediate(() => closing.abort())
  await expect(loading).rejects.toThrow(/without an answer|aborted/)
})

test('a config is reused until its text, an included file or the environment changes', async () => {
  const { folder, source } = sourceOf('broker: { url: embedded, username: "${env:U}", password: "${file:secret}" }')
  source.env.U = 'a'
  const { config } = loadConfig(source)
  expect((await again(source)).config).toBe(config)
  writeFileSync(join(folder, 'secret'), 'two')
  expect((await again(source)).config.broker.password).toBe('two')
  source.env.U = 'b'
  expect((await again(source)).config.broker.username).toBe('b')
})

test('a large file is read ahead, whatever falls on the edge of a chunk', async () => {
  const text = 'é€😀\r\n\ufeff'.repeat(40_000)
  const expected = 'é€😀\n'.repeat(40_000)
  const file = join(folderWith({ acl: text }), 'acl')
  const reader = new FileReader()
  await reader.readAhead(file)
  expect(reader.files.get(file).text === expected).toBe(true)
  expect(decodeText(Buffer.from(`\ufeff${text}`, 'utf16le').swap16(), file) === expected).toBe(true)
})

test('large values survive being cut into pieces, and a difference at their end is found', () => {
  fc.assert(
    fc.property(fc.jsonValue({ maxDepth: 2 }), (item) => {
      const make = (last) => ({ a: [{ b: [...Array(1100).fill(item), last] }], c: item })
      const copy = runAtOnce(fromPieces(runAtOnce(toPieces(make(1)))))
      expect(JSON.stringify(copy)).toBe(JSON.stringify(make(1)))
      expect([1, 2].map((last) => runAtOnce(areEqual(make(1), make(last))))).toEqual([true, false])
    }),
    { seed: 1, numRuns: 15 },
  )
})

test.each([
  'broker: { url: embedded, password: "a${hunter2}b" }',
  'broker: { url: embedded, password: "${HUNTER2}" }',
  'broker: { url: embedded, password: "${en:hunter2}" }',
  'broker: { url: "mqtt://u:${hunter2}@h" }',
  'broker: { url: "mqqt://u:hunter2@h" }',
  'broker: { url: embedded, password: a,hunter2 }',
  'broker: { url: embedded, password: a,hunter2,hunter2 }',
  'broker: { url: embedded, password hunter2 }',
  'auth: { jwt: { secret: "${hunter2}" } }',
  'auth: { http: { url: "http://h", headers: { Authorization Bearer hunter2 } } }',
  'auth: { http: { url: "http://h", headers: { Authorization: a,hunter2 } } }',
  'hooks: [{ module: m, options: { key: "${fil:hunter2}" } }]',
  '%hunter2\n---\nlog: {}',
])('an error has its place, and no secret: %s', (text) => {
  const load = () => loadConfig(sourceOf(text).source)
  expect(load).toThrow(/mproxy.yaml:1:\d+ /)
  expect(load).not.toThrow(/hunter2/i)
})
