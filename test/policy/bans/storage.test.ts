import { chmodSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { join } from 'node:path'
import fc from 'fast-check'
import { pino } from 'pino'
import { afterEach, expect, onTestFinished, test, vi } from 'vitest'
import { loadConfig } from '../../../src/config/load.ts'
import { BanTable, matcherOf } from '../../../src/policy/bans/ban-table.ts'
import { BanService } from '../../../src/policy/bans/index.ts'
import { gate } from '../../support/gate.ts'
import { folderWith, ROOT } from '../../support/programs.ts'

afterEach(() => {
  vi.useRealTimers()
  vi.restoreAllMocks()
})

const SAMPLE_FILE = join(ROOT, 'test/support/samples/bans-version-1.jsonl')
const SAMPLE = readFileSync(SAMPLE_FILE, 'utf8')
const IN_SAMPLE = ['5f0c1a7be2d94c36', 'c2a96e5d7031f8b4']

const handle = await open(SAMPLE_FILE)
const fileHandle = Object.getPrototypeOf(handle)
await handle.close()

const fileWith = (content) => join(folderWith(content === undefined ? {} : { 'bans.jsonl': content }), 'bans.jsonl')
const idsOf = (bans) => [...bans.list()].map(({ id }) => id)

async function start(file) {
  const bans = new BanService([])
  const prepare = bans.byIdentity({ log: pino({ level: 'silent' }), clients: () => [] })
  onTestFinished((await prepare(loadConfig({ values: { bans: { file } } }))).close)
  return bans
}

test.for([
  ['as it was written', SAMPLE],
  ['with a byte-order mark and CRLF', `\ufeff${SAMPLE.replaceAll('\n', '\r\n')}`],
  ['in UTF-16', Buffer.from(`\ufeff${SAMPLE}`, 'utf16le')],
  ['without its last line end', SAMPLE.trimEnd()],
  ['with a last line cut within a character', Buffer.from(`${SAMPLE}{"type":"ban","reason":"ö`).subarray(0, -1)],
])('the sample of version 1 opens %s, and takes more', async ([, content]) => {
  const file = fileWith(content)
  const bans = await start(file)
  expect([...bans.list()]).toMatchObject([
    {
      clientId: 'sensor-17',
      tenant: 'acme',
      reason: 'stolen in Malmö',
      byTenant: 'acme',
      createdAt: Date.UTC(2025, 2, 1, 9, 30),
    },
    { address: '198.51.100.0/24', expiresAt: Date.UTC(2120, 0) },
  ])
  expect(readFileSync(file)).toEqual(Buffer.from(content))
  await bans.add({ username: 'line\nbreak', for: 60_000 })
  await bans.remove(IN_SAMPLE[0])
  expect([...(await start(file)).list()]).toEqual([...bans.list()])
})

test.for([undefined, '', '{"format":"mpro'])('the file %j holds no bans yet', async (content) => {
  const file = fileWith(content)
  const { ban } = await (await start(file)).add({ tenant: 'a' })
  expect(idsOf(await start(file))).toEqual([ban.id])
})

test.for([
  [SAMPLE.replace('"version":1', '"version":2'), ':1  the file has version 2'],
  ['some-token', ':1  this is no file of bans'],
  [SAMPLE.replace('"mallory"', 'mallory'), ':3  this line is not a JSON object'],
  [SAMPLE.replace('clientId', 'clientid'), ':2  unknown key "clientid"'],
  [SAMPLE.replace('00.000Z', '00'), ':2  createdAt: expected a time'],
  [Buffer.from(SAMPLE, 'latin1'), 'not in UTF-8'],
])('a damaged file stops the start (%#)', async ([content, message]) => {
  await expect(start(fileWith(content))).rejects.toThrow(message)
})

test('a missing folder stops the start', async () => {
  await expect(start(join(fileWith(), 'bans.jsonl'))).rejects.toThrow('its folder does not exist')
})

test('the file is compacted, keeps its mode, and is written anew if it was removed', async () => {
  const file = fileWith(SAMPLE)
  chmodSync(file, 0o640)
  const bans = await start(file)
  const added = await Promise.all(Array.from({ length: 600 }, (_, index) => bans.add({ clientId: `${index}` })))
  await Promise.all(added.map(({ ban }) => bans.remove(ban.id)))
  await bans.add({ tenant: 'a' })
  expect(readFileSync(file, 'utf8').trim().split('\n')).toHaveLength(4)
  expect([statSync(file).mode & 0o777, readdirSync(join(file, '..'))]).toEqual([0o640, ['bans.jsonl']])
  rmSync(file)
  await bans.add({ tenant: 'b' })
  expect(idsOf(await start(file))).toEqual(idsOf(bans))
})

test.for([
  ['sync', 'ENOSPC', 'the disk is full'],
  ['appendFile', 'EROFS', 'the disk is read-only'],
])('when %s fails with %s, nothing changes, now or at the next start', async ([method, code, cause]) => {
  const file = fileWith(SAMPLE)
  const bans = await start(file)
  const failing = vi.spyOn(fileHandle, method).mockRejectedValue(Object.assign(new Error(code), { code }))
  const error = { code: 'storage', message: `cannot write bans.file: ${cause}; nothing was changed` }
  await expect(bans.add({ tenant: 'a' })).rejects.toMatchObject(error)
  await expect(bans.remove(IN_SAMPLE[0])).rejects.toMatchObject(error)
  expect([idsOf(bans), idsOf(await start(file))]).toEqual([IN_SAMPLE, IN_SAMPLE])
  failing.mockRestore()
  const { ban } = await bans.add({ tenant: 'a' })
  expect(idsOf(await start(file))).toEqual([...IN_SAMPLE, ban.id])
})

test('a disk that hangs gets an error in time, which says what became of the change', async () => {
  const bans = await start(fileWith(SAMPLE))
  const [disk, reached] = [gate(), gate()]
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
  vi.spyOn(fileHandle, 'sync').mockImplementation(() => {
    reached.open()
    return disk.opened
  })
  const outcomes = ['a', 'b'].map((tenant) => bans.add({ tenant }).catch(({ message }) => message))
  await reached.opened
  vi.advanceTimersByTime(10_000)
  vi.useRealTimers()
  expect([await outcomes[0], await outcomes[1], idsOf(bans)]).toEqual([
    expect.stringContaining('takes effect if'),
    expect.stringContaining('nothing was changed'),
    IN_SAMPLE,
  ])
  disk.open()
  await expect.poll(() => [...bans.list()].at(-1).tenant).toBe('a')
})

test('of two who lift a ban at once, one has', async () => {
  const bans = await start(fileWith(SAMPLE))
  const lifted = await Promise.all([bans.remove(IN_SAMPLE[0]), bans.remove(IN_SAMPLE[0])])
  expect(lifted.map((ban) => ban?.id)).toEqual([IN_SAMPLE[0], undefined])
})

test.for([{}, { reason: 'r' }, { clientId: '' }, { address: '10.0.0.0/33' }, { tenant: 'a', for: 0 }, { tenant: 7 }])(
  'the request %j is invalid',
  async (request) => {
    await expect(new BanService([]).add(request)).rejects.toMatchObject({ name: 'BanError', code: 'invalid' })
  },
)

test('a tenant that has used up its bans takes none from others, and gets them back as they expire', async () => {
  vi.useFakeTimers()
  const bans = new BanService([])
  const add = (tenant, by, clientId = 'x') =>
    bans.add({ tenant, by, byTenant: by === 'ops' ? undefined : tenant, clientId, for: 1000 })
  for (let index = 0; index < 10_000; index++) await add('a', 'support', `${index}`)
  await expect(add('a', 'support')).rejects.toMatchObject({ code: 'full' })
  await Promise.all([add('a', 'ops'), add('b', 'support')])
  const client = { id: 'x', tenant: 'a', address: '::1' }
  expect(bans.find(client).by).toBe('ops')
  vi.advanceTimersByTime(1000)
  expect([bans.find(client), idsOf(bans)]).toEqual([undefined, []])
  await vi.advanceTimersByTimeAsync(10_000)
  await expect(add('a', 'support')).resolves.toBeDefined()
})

test('the index finds a ban exactly when one fits', () => {
  const maybe = (...values) => fc.constantFrom(undefined, ...values)
  const names = { username: maybe('a', 'b', 'ab'), tenant: maybe('a', 'b') }
  const address = maybe('10.0.0.0/8', '10.1.0.0/16', '10.1.2.3', '0.0.0.0/0', '2001:db8::/32', '::ffff:10.1.2.3')
  const ban = fc.record({ ...names, clientId: maybe('a', 'ab'), address })
  const from = fc.constantFrom('10.1.2.3', '::ffff:10.2.0.1', '2001:db8::1', '::1', '')
  const client = fc.record({ ...names, id: fc.constantFrom('', 'a', 'ab'), address: from })
  const holds = fc.property(fc.array(ban, { maxLength: 12 }), client, (keys, who) => {
    const table = new BanTable()
    for (const [index, each] of keys.entries()) table.add({ ...each, id: `${index}` })
    table.delete('0')
    expect(table.find(who) !== undefined).toBe(keys.slice(1).some((each) => matcherOf(each)(who)))
  })
  fc.assert(holds, { seed: 1, numRuns: 1000 })
})
