import { execFileSync } from 'node:child_process'
import { closeSync, constants, openSync, readFileSync } from 'node:fs'
import { Socket } from 'node:net'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { createLogger } from '../../src/observe/log/logger.ts'
import { Output } from '../../src/observe/log/output.ts'
import { createTestProxy } from '../../src/testing.ts'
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

const encoded = (text) => Buffer.from(text).toString('base64url')
const CLAIMS = encoded(JSON.stringify({ sub: 'alice', padding: 'x'.repeat(600) }))
const tokenWith = (header) => `${encoded(header)}.${CLAIMS}.c2lnbmF0dXJl`
const TOKEN = tokenWith('{"alg":"HS256"}')

test.each([
  [TOKEN, '[withheld]'],
  [`Bearer ${TOKEN}`, 'Bearer [withheld]'],
  [`jwt_${TOKEN}|device`, 'jwt_[withheld]|device'],
  [tokenWith('{ "typ": "JWT", "alg": "none" }'), '[withheld]'],
  [tokenWith('{\n  "alg": "RS256"\n}'), '[withheld]'],
  [`${encoded('{"alg":"dir","enc":"A128GCM"}')}..aXY.Y2lwaGVy.dGFn`, '[withheld]'],
  [`no tenant in "${TOKEN.slice(0, 80)}"`, 'no tenant in "[withheld]"'],
  ['monkeyJump.devices.example.com', 'monkeyJump.devices.example.com'],
])('a JWT is withheld wherever it stands in a line (%#)', (text, shown) => {
  const { log, text: logged } = toFile('json')
  log.child({ bound: text }).info({ username: text, list: [{ text }], err: new Error(text) }, 'from %s', text)
  expect(JSON.parse(logged())).toMatchObject({
    bound: shown,
    username: shown,
    list: [{ text: shown }],
    err: { type: 'Error', message: shown },
    msg: `from ${shown}`,
  })
  expect(logged()).not.toContain(CLAIMS.slice(0, 20))
})

test.each(['json', 'pretty', 'the test kit'])('a hook may log all that it is given, in %s', async (format) => {
  const file = format === 'the test kit' ? undefined : toFile(format)
  const hook = (_, { log: ofKit }) => {
    const log = file?.log ?? ofKit
    const logAll = (client, subject) => {
      log.info({ client, subject, upstream: client.upstream, headers: client.headers }, 'fields')
      log.child({ client }).child({ subject }).info(client, 'child')
    }
    return {
      authConnect(client) {
        client.upstream.password = 'hunter2'
        logAll(client)
      },
      authPublish: logAll,
      authSubscribe(client, subscription) {
        logAll(client, subscription)
        return subscription.filter !== 'refused'
      },
      onPacket: (...given) => log.info({ given }),
      onDeny: logAll,
    }
  }
  const proxy = await createTestProxy({ hooks: [hook] })
  onTestFinished(() => proxy.close())
  const headers = { authorization: 'Basic hunter2', 'x-api-key': 'hunter2' }
  const device = await proxy.connect({ id: 'lamp', username: TOKEN, password: 'hunter2', headers })
  const properties = { userProperties: { apiKey: 'hunter2' } }
  expect((await device.publish('a/topic', 'x', { properties })).allowed).toBe(true)
  await device.subscribe('a/filter')
  await device.subscribe('refused')
  expect(proxy.faults).toEqual([])
  const text = file?.text() ?? JSON.stringify(proxy.logs)
  for (const part of ['"id":"lamp"', 'a/topic', 'a/filter', '"cmd":"connect"', '"action":"subscribe"'])
    expect(text).toContain(part)
  expect(text).not.toMatch(new RegExp(`hunter2|${CLAIMS.slice(0, 20)}`))
})

test('a line is bounded, and a cycle or a getter that throws does not fail it', () => {
  const { log, text } = toFile('json')
  const cycle = {}
  cycle.self = cycle
  const broken = {
    get field() {
      throw new Error('no')
    },
  }
  const large = { payload: Buffer.alloc(2 ** 24), text: 'x'.repeat(2 ** 24), list: Array(65_535).fill('a') }
  log.info({ cycle, broken, ...large }, 'large')
  expect(text().length).toBeLessThan(100_000)
  expect(JSON.parse(text())).toMatchObject({
    cycle: { self: '[Circular]' },
    broken: '[cannot be shown]',
    payload: { size: 2 ** 24 },
    msg: 'large',
  })
})
