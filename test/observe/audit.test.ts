import { existsSync, readdirSync, readFileSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { deny } from '../../src/index.ts'
import { AuditLog } from '../../src/observe/audit/audit-log.ts'
import { RotatingFile } from '../../src/observe/audit/rotating-file.ts'
import { AUDIT_TYPES } from '../../src/observe/audit/types.ts'
import { Usage } from '../../src/observe/usage.ts'
import { ADMIN, holder } from '../admin/tokens.ts'
import { connectDevice } from '../support/endpoint.ts'
import { gate } from '../support/gate.ts'
import { folderWith, needs, ROOT, run } from '../support/programs.ts'
import { metric, runningCommand, testProxy } from '../support/proxy.ts'

const parse = (text) =>
  text
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line))
const linesIn = (file) => (existsSync(file) ? parse(readFileSync(file, 'utf8')) : [])
const everyLine = (folder) =>
  readdirSync(folder).flatMap((name) => (name.startsWith('audit') ? linesIn(join(folder, name)) : []))
const ofType = (lines, wanted) => lines.filter(({ type }) => type === wanted)
const sum = (lines, read) => lines.reduce((total, line) => total + read(line), 0)
const JWT = 'eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiJwdW1wIn0.c2lnbmF0dXJl'

async function audited(audit = {}, config = {}, files = {}) {
  const folder = folderWith(files)
  const file = join(folder, 'audit.jsonl')
  const hook = {
    authConnect: ({ password }) =>
      String(password) === 'hunter2' ? deny('wrong key', { code: 'bad-credentials' }) : undefined,
    authPublish: (_, { topic, payload }) =>
      topic === 'bad' ? deny(String(payload), { code: 'bad-payload' }) : topic !== 'no',
  }
  const proxy = await testProxy({
    tenants: { from: '${username}' },
    hooks: [hook],
    audit: { file, ...audit },
    ...config,
  })
  return { proxy, file, folder }
}

const SAMPLE = linesIn(join(ROOT, 'test/support/samples/audit-version-1.jsonl'))

/** A line of the sample, with what differs from run to run left open. */
function likeSample(line) {
  const varying = ['time', 'since', 'expiresAt', 'missed', 'id', 'listener'].filter((key) => key in line)
  return { ...line, ...Object.fromEntries(varying.map((key) => [key, expect.any(line[key].constructor)])) }
}

test('the sample of format version 1 has a line of every type', () => {
  expect(new Set(SAMPLE.map(({ type }) => type))).toEqual(new Set(AUDIT_TYPES))
})

test('the lines of format version 1 keep their fields', async () => {
  const { proxy, file } = await audited({}, { admin: ADMIN })
  const ops = holder(proxy, 'ops')
  const device = await connectDevice(proxy, { id: 'pump-1', username: 'acme' })
  await connectDevice(proxy, { id: 'pump-2', username: 'acme', password: 'hunter2' })
  await device.subscribe('#')
  await device.publish('no', 'x', { qos: 1 })
  await device.publish('readings', '123456789', { qos: 1 })
  await device.next('publish')
  await proxy.reload()
  await (await ops.watch({ tenant: 'acme', topic: 'readings' })).stop()
  await ops.post('publish', { tenant: 'globex', topic: 'commands', payload: 'stop' })
  const ban = await ops.post('bans', { tenant: 'acme', clientId: 'pump-3', for: '1h', reason: 'stolen' })
  await ops.delete(`bans/${ban.body.id}`)
  await connectDevice(proxy, { id: 'pump-4', username: 'acme' })
  await ops.post('kick', { clientId: 'pump-4', reason: 'stuck' })
  await proxy.close()
  // The test of a stalled disk has the gap.
  expect(linesIn(file)).toMatchObject(SAMPLE.filter(({ type }) => type !== 'gap').map(likeSample))
})

test('an operator’s action is confirmed only once its line is in the file', async () => {
  const { proxy, file } = await audited({}, { admin: ADMIN })
  const { write } = RotatingFile.prototype
  const slow = vi.spyOn(RotatingFile.prototype, 'write').mockImplementation(async function (lines) {
    await new Promise((resolve) => setTimeout(resolve, 100))
    return write.call(this, lines)
  })
  onTestFinished(() => slow.mockRestore())
  await holder(proxy, 'ops').post('bans', { clientId: 'pump' })
  expect(linesIn(file)).toMatchObject([{ type: 'ban', by: 'ops' }])
})

test('a tap’s line lacks the text that it looks for in payloads', async () => {
  const { proxy, file } = await audited({}, { admin: ADMIN })
  await (await holder(proxy, 'ops').watch({ grep: 'private' })).stop()
  await proxy.close()
  expect(linesIn(file)).toMatchObject([{ type: 'tap', filter: { grep: '[withheld]' } }])
})

test('a logout does not repeat a reason that may quote a payload', async () => {
  const { proxy, file } = await audited({}, { denyAction: 'disconnect' })
  for (const topic of ['bad', 'no']) {
    const device = await connectDevice(proxy, { username: 'acme' })
    await Promise.all([device.publish(topic, 'private'), device.closed])
  }
  await proxy.close()
  expect(ofType(linesIn(file), 'logout').map(({ cause, reason }) => [cause, reason])).toEqual([
    ['refused', undefined],
    ['refused', 'not authorized'],
  ])
})

test('it holds no password, token or payload, and a device’s text stays text', async () => {
  const { proxy, file } = await audited()
  await connectDevice(proxy, { username: JWT, password: 'hunter2' })
  await (await connectDevice(proxy, { id: 'a\u009b"\u202e', username: 'acme' })).publish('bad', 'private', { qos: 1 })
  await proxy.close()
  expect(linesIn(file).map(({ type }) => type)).toEqual(['login-failed', 'login', 'denied', 'logout', 'usage'])
  expect(readFileSync(file, 'utf8')).not.toMatch(/hunter2|eyJ|private|[\u009b\u202e]/)
  expect(linesIn(file)[1].clientId).toBe('a\u009b"\u202e')
})

test('usage adds up across intervals, reloads, rotation and a stop, and agrees with the metrics', async () => {
  const admin = { url: 'http://127.0.0.1:0' }
  const { proxy, folder } = await audited({ usage: '10ms', maxSize: '100KiB' }, { admin })
  for (let round = 0; round < 40; round++) {
    const device = await connectDevice(proxy, { username: round % 2 ? 'acme' : 'globex' })
    for (let count = 0; count < 5; count++) await device.publish('t', 'xyz', { qos: 1 })
    await device.publish('no', 'xyz', { qos: 1 })
    device.socket.end()
    if (round % 10 === 0) await proxy.reload()
  }
  expect(await metric(proxy, 'mproxy_tenant_bytes_total{tenant="acme",direction="up"}')).toBe(1000)
  await proxy.close()
  const acme = ofType(everyLine(folder), 'usage').filter(({ tenant }) => tenant === 'acme')
  expect([acme.length > 1, readdirSync(folder).length > 1]).toEqual([true, true])
  expect([sum(acme, (l) => l.messages.up), sum(acme, (l) => l.bytes.up), sum(acme, (l) => l.refusals)]).toEqual([
    100, 1000, 20,
  ])
})

test('a last line that was cut short stops no start, and spoils no other line', async () => {
  const { proxy, file } = await audited({}, {}, { 'audit.jsonl': '{"time":1,"ty' })
  await proxy.reload()
  await proxy.close()
  const [cut, ...rest] = readFileSync(file, 'utf8').split('\n')
  expect([cut, parse(rest.join('\n'))[0].type]).toEqual(['{"time":1,"ty', 'reload'])
})

test('a file that cannot be written stops the start, and says why', async () => {
  await expect(testProxy({ audit: { file: join(folderWith(), 'no/audit') } })).rejects.toThrow(
    /cannot write the audit log/,
  )
})

needs('logrotate').for(['create', 'nocreate', 'copytruncate'])('logrotate with %s needs no signal', async (way) => {
  const { proxy, file, folder } = await audited()
  writeFileSync(join(folder, 'rotate.conf'), `${file} {\n rotate 2\n ${way}\n}\n`, { mode: 0o644 })
  await connectDevice(proxy, { id: 'before', username: 'acme' })
  await expect.poll(() => linesIn(file)).toHaveLength(1)
  expect((await run('logrotate', ['-f', '-s', 'state', 'rotate.conf'], { cwd: folder })).status).toBe(0)
  await connectDevice(proxy, { id: 'after', username: 'acme' })
  await expect.poll(() => [`${file}.1`, file].map((each) => linesIn(each)[0]?.clientId)).toEqual(['before', 'after'])
})

test.runIf(existsSync('/dev/full'))('a full disk stops no traffic, and gets the lines once it has room', async () => {
  const file = join(folderWith(), 'audit.jsonl')
  symlinkSync('/dev/full', file)
  const proxy = await testProxy({ audit: { file }, admin: { url: 'http://127.0.0.1:0' } })
  const device = await connectDevice(proxy, { id: 'a' })
  await expect.poll(() => metric(proxy, 'mproxy_audit_failing')).toBe(1)
  expect((await device.publish('t', '', { qos: 1 })).cmd).toBe('puback')
  rmSync(file)
  await expect.poll(() => linesIn(file).map(({ clientId }) => clientId)).toEqual(['a'])
  await expect.poll(() => metric(proxy, 'mproxy_audit_failing')).toBe(0)
})

test('"-" is stdout', async () => {
  const running = await runningCommand({ audit: { file: '-' } })
  await connectDevice(running, { id: 'a' })
  await expect.poll(() => ofType(running.lines(), 'login')).toMatchObject([{ clientId: 'a' }])
  expect(readdirSync(running.folder)).toEqual(['mproxy.yaml'])
})

/** An audit log on its own, whose file the test may slow down. */
function alone(maxSize = 2 ** 30) {
  const folder = folderWith()
  const file = new RotatingFile(join(folder, 'audit.jsonl'), maxSize)
  const sources = {
    log: { error() {}, info() {} },
    usage: new Usage(2),
    counts: { audit: { dropped: 0, failing: false } },
  }
  return { folder, file, ...sources, audit: new AuditLog(file, sources) }
}

test('what a stalled disk has no room for is counted and marked, and costs no usage or operator’s action', async () => {
  const { audit, file, folder, counts, usage } = alone()
  const disk = gate()
  const write = file.write.bind(file)
  file.write = (lines) => disk.opened.then(() => write(lines))
  usage.connected('acme').up.messages = 7
  for (let count = 0; count < 10_000; count++) audit.write('login', { clientId: 'x'.repeat(500) })
  audit.write('kick', { by: 'admin' })
  disk.open()
  await audit.close()
  const lines = everyLine(folder)
  expect(counts.audit.dropped).toBeGreaterThan(0)
  expect(ofType(lines, 'gap')).toMatchObject(ofType(SAMPLE, 'gap').map(likeSample))
  expect(ofType(lines, 'login')).toHaveLength(10_000 - counts.audit.dropped)
  expect(['gap', 'kick', 'usage'].map((type) => ofType(lines, type))).toMatchObject([
    [{ missed: counts.audit.dropped }],
    [{ by: 'admin' }],
    [{ messages: { up: 7 } }],
  ])
})

test('a wait for the lines ends when they are in the file, or when the disk has stalled', async () => {
  const { audit, file, folder } = alone()
  audit.write('kick', { by: 'admin' })
  await audit.written()
  expect(everyLine(folder)).toHaveLength(1)
  const disk = gate()
  const write = file.write.bind(file)
  file.write = (lines) => disk.opened.then(() => write(lines))
  audit.write('kick', { by: 'admin' })
  await audit.written()
  expect(everyLine(folder)).toHaveLength(1)
  disk.open()
  await audit.close()
  expect(everyLine(folder)).toHaveLength(2)
})

test('all files together stay within maxSize, and the newest lines are kept, in order', async () => {
  const { audit, folder } = alone(20_000)
  for (let number = 0; number < 1000; number++) audit.write('login', { number })
  await audit.close()
  const names = readdirSync(folder).sort((a, b) => Number(b.slice(12)) - Number(a.slice(12)))
  const numbers = names.flatMap((name) => linesIn(join(folder, name))).map(({ number }) => number)
  expect(sum(names, (name) => statSync(join(folder, name)).size)).toBeLessThanOrEqual(20_000)
  expect(numbers.length).toBeGreaterThan(250)
  expect(numbers).toEqual(numbers.map((_, index) => 1000 - numbers.length + index))
})

test('a flood of failed logins is folded, and still adds up', async () => {
  const { audit, folder } = alone()
  const clock = vi.spyOn(performance, 'now').mockReturnValue(performance.now())
  onTestFinished(() => clock.mockRestore())
  for (let count = 0; count < 20_000; count++) {
    audit.denied({ client: { id: 'a', peer: { address: `192.0.2.${count % 100}` } } }, { action: 'connect' })
  }
  await audit.close()
  const lines = everyLine(folder)
  expect([lines.length, sum(lines, ({ count = 1 }) => count)]).toEqual([2021, 20_000])
})

test('a tenant that has to make room is reported first', async () => {
  const { audit, usage, folder } = alone()
  for (const tenant of ['a', 'b', 'c']) {
    const account = usage.connected(tenant)
    account.up.messages++
    usage.disconnected(account)
  }
  await audit.close()
  expect([...usage.all()].map(({ tenant }) => tenant)).toEqual(['b', 'c'])
  expect(everyLine(folder).map(({ tenant, messages }) => [tenant, messages.up])).toEqual([
    ['a', 1],
    ['b', 1],
    ['c', 1],
  ])
})
