import { execFileSync } from 'node:child_process'
import { closeSync, constants, openSync, readFileSync } from 'node:fs'
import { Socket } from 'node:net'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { createLogger } from '../../src/telemetry/logger.ts'
import { Output } from '../../src/telemetry/output.ts'
import { folderWith } from '../support/programs.ts'

function toFile(format) {
  const file = join(folderWith(), 'log')
  const descriptor = openSync(file, 'w')
  onTestFinished(() => closeSync(descriptor))
  return { ...createLogger({ level: 'info', format }, new Output(descriptor)), text: () => readFileSync(file, 'utf8') }
}

function toPipe() {
  const fifo = join(folderWith(), 'fifo')
  execFileSync('mkfifo', [fifo])
  const reader = openSync(fifo, constants.O_RDONLY | constants.O_NONBLOCK)
  const writer = openSync(fifo, constants.O_WRONLY | constants.O_NONBLOCK)
  onTestFinished(() => closeSync(writer))
  return { ...createLogger({ level: 'info', format: 'json' }, new Output(writer)), reader }
}

const HOSTILE = 'a\u001b[2J\u009b\u202e\n" b=c'

test('JSON holds no control or bidi character, and parses to the same text', () => {
  const { log, text } = toFile('json')
  log.info({ clientId: HOSTILE }, HOSTILE)
  expect(text()).toMatch(/^[ -~]+\n$/)
  expect(JSON.parse(text())).toMatchObject({ level: 30, clientId: HOSTILE, msg: HOSTILE })
})

test('a pretty line is one line, and a value cannot pass for another field', () => {
  const { log, text } = toFile('pretty')
  log.warn({ topic: 'a/b', clientId: HOSTILE, qos: 1, list: [1] }, 'denied\u0007')
  expect(text().replace(/^\d\d:\d\d:\d\d\.\d{3} /, '')).toBe(
    'WARN  denied\\u0007 topic=a/b clientId="a\\u001b[2J\\u009b\\u202e\\n\\" b=c" qos=1 list=[1]\n',
  )
})

test('a pretty error shows its stack, and its message cannot add a line', () => {
  const { log, text } = toFile('pretty')
  log.error({ err: new Error('x\n    at forged') }, 'fault')
  expect(text()).toMatch(/^\S+ ERROR fault err="x\\n {4}at forged"\n {4}at .*logger\.test\.ts/)
})

test('a hook that logs a whole client logs no password', () => {
  const { log, text } = toFile('json')
  log.info({ password: 'hunter2', client: { id: 'a', password: 'hunter2', headers: { cookie: 'hunter2' } } })
  expect(text()).toContain('"id":"a"')
  expect(text()).not.toContain('hunter2')
})

test('a pipe that nobody reads costs lines, which are counted and reported when it clears', async () => {
  const { log, dropped, flush, reader } = toPipe()
  const padding = 'x'.repeat(10_000)
  for (let n = 0; n < 1000; n++) log.info({ n, padding })
  expect(dropped()).toBeGreaterThan(500)

  let text = ''
  const socket = new Socket({ fd: reader, writable: false }).on('data', (chunk) => {
    text += chunk
  })
  onTestFinished(() => socket.destroy())
  await expect.poll(() => text.endsWith('took none"}\n')).toBe(true)
  await flush()
  const lines = text
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line))
  expect(lines.pop().lines).toBe(dropped())
  expect(lines.map(({ n }) => n)).toEqual([...Array(1000 - dropped()).keys()])
})

test('a closed pipe throws nothing', async () => {
  const { log, dropped, flush, reader } = toPipe()
  closeSync(reader)
  log.info('one')
  log.info('two')
  await flush()
  expect(dropped()).toBe(2)
})

test('many loggers leave no listener on the process', () => {
  const listeners = () =>
    [process, process.stdout].flatMap((on) => on.eventNames().map((name) => on.listenerCount(name)))
  const before = listeners()
  for (let n = 0; n < 50; n++) createLogger({ level: 'silent' })
  expect(listeners()).toEqual(before)
})
