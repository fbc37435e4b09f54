import { existsSync, readdirSync, readFileSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { LogDirectory } from '../../../src/observe/record/directory.ts'
import { fileNameAt } from '../../../src/observe/record/names.ts'
import { connectDevice, scriptedBroker } from '../../support/endpoint.ts'
import * as frames from '../../support/frames.ts'
import { adminProxy, readAll, watch } from '../../support/inspect.ts'
import { folderWith } from '../../support/programs.ts'
import { metric, runningCommand, testProxy } from '../../support/proxy.ts'

const ofType = (events, wanted) => events.filter(({ type }) => type === wanted)
const filesIn = (directory) => readdirSync(directory).map((name) => join(directory, name))
const textIn = (directory) =>
  existsSync(directory)
    ? filesIn(directory)
        .map((file) => readFileSync(file, 'utf8'))
        .join('')
    : ''
const numbersOf = (events) => ofType(events, 'publish').map(({ topic }) => Number(topic.slice(2)))
const upTo = (length) => Array.from({ length }, (_, index) => index)

async function recording(record = {}, start = testProxy) {
  const directory = join(folderWith(), 'traffic')
  const proxy = await start({ record: { directory, ...record } })
  return { directory, proxy, device: await connectDevice(proxy, { id: 'pump', username: 'ann', password: 'hunter22' }) }
}

/** Resolves once all have passed. Their topics are numbered from `first`. */
async function publishMany(device, count, size, first = 0) {
  for (const index of upTo(count - 1)) device.send(frames.publish(`n/${first + index}`, 'x'.repeat(size)))
  await device.publish(`n/${first + count - 1}`, 'x', { qos: 1 })
}

test('withholds what the tap withholds', async () => {
  const directory = folderWith()
  const proxy = await testProxy({ record: { directory }, broker: { url: (await scriptedBroker()).url } })
  const token = [{ alg: 'HS256' }, { sub: 'ann' }, 'signature']
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.')
  const device = await connectDevice(proxy, {
    version: 5,
    username: token,
    properties: [frames.property.user('api-key', 'k-123456')],
  })
  await device.publish(`of/${token}`, '', { qos: 1 })
  await proxy.close()
  expect(textIn(directory)).toContain('of/[withheld]')
  expect([token, 'k-123456'].filter((secret) => textIn(directory).includes(secret))).toEqual([])
})

test('records without the admin API, for its owner only, and with no password', async () => {
  const { directory, proxy, device } = await recording()
  await device.publish('a', 'hello', { qos: 1 })
  await proxy.close()
  const { events, stderr } = await readAll(directory)
  expect(events.map(({ type }) => type)).toEqual(['connect', 'connack', 'publish', 'puback', 'closed'])
  expect(stderr).toBe('')
  expect([directory, ...filesIn(directory)].map((path) => statSync(path).mode & 0o777)).toEqual([0o700, 0o600])
  expect(textIn(directory)).not.toContain('hunter22')
})

test('goes on while taps come and go, and obeys its filter', async () => {
  const { directory, proxy, device } = await recording({ filter: { topic: 'n/#' } }, adminProxy)
  const tap = await watch(proxy)
  await publishMany(device, 2, 1)
  await device.publish('other', '', { qos: 1 })
  await expect.poll(() => ofType(tap.lines(), 'publish')).toHaveLength(3)
  await tap.stop()
  await publishMany(device, 2, 1, 2)
  await proxy.close()
  expect(numbersOf((await readAll(directory)).events)).toEqual(upTo(4))
})

test('each file stands alone, and the directory reads as one recording', async () => {
  const { directory, proxy, device } = await recording({ maxSize: '1MiB' })
  await device.subscribe(['cmd'])
  for (const round of upTo(10)) await publishMany(device, 50, 1000, round * 50)
  await proxy.close()
  const [, ...later] = filesIn(directory)
  expect(later.length).toBeGreaterThan(2)
  for (const file of later) {
    const { events, stderr } = await readAll(file)
    expect(events[0]).toMatchObject({ type: 'present', client: { id: 'pump' }, subscriptions: [{ filter: 'cmd' }] })
    expect(stderr).toBe('')
  }
  const { events } = await readAll(directory)
  expect(numbersOf(events)).toEqual(upTo(500))
  expect(ofType(events, 'present')).toEqual([])
})

test('stays within maxSize, keeps the newest, and cuts a payload that would not fit', async () => {
  const { directory, proxy, device } = await recording({ maxSize: '1MiB' })
  await publishMany(device, 3000, 1000)
  await device.publish('n/3000', 'x'.repeat(2 ** 21), { qos: 1 })
  await proxy.close()
  const size = filesIn(directory).reduce((sum, file) => sum + statSync(file).size, 0)
  expect(size).toBeLessThanOrEqual(2 ** 20)
  expect(size).toBeGreaterThan(2 ** 19)
  const { events } = await readAll(directory)
  expect(numbersOf(events)).toEqual(upTo(3001).slice(-numbersOf(events).length))
  expect(ofType(events, 'publish').at(-1).payloadSize).toBe(2 ** 21)
})

test('deletes its own files after `keep`, and no others', async () => {
  const ages = { [fileNameAt(1e12)]: 91, [fileNameAt(1.1e12)]: 89, 'notes.jsonl': 91 }
  const directory = folderWith(Object.fromEntries(Object.keys(ages).map((name) => [name, ''])))
  for (const [name, days] of Object.entries(ages))
    utimesSync(join(directory, name), 0, Date.now() / 1000 - days * 86_400)
  await (await testProxy({ record: { directory, keep: '90d' } })).close()
  expect(Object.keys(ages).map((name) => existsSync(join(directory, name)))).toEqual([false, true, true])
})

test('a quiet log ages too', async () => {
  const { directory } = await recording({ keep: '1s' })
  await expect.poll(() => textIn(directory)).toContain('"connack"')
  await expect.poll(() => textIn(directory), { timeout: 10_000 }).not.toContain('"connack"')
})

test('starts again where its directory is removed', async () => {
  const { directory } = await recording()
  await expect.poll(() => textIn(directory)).toContain('"connack"')
  rmSync(directory, { recursive: true })
  await expect.poll(() => textIn(directory), { timeout: 10_000 }).toContain('"present"')
})

describe('a disk in trouble', () => {
  const { append } = LogDirectory.prototype
  const full = () => Promise.reject(Object.assign(new Error('no space left on device'), { code: 'ENOSPC' }))
  function diskThat(write) {
    const spy = vi.spyOn(LogDirectory.prototype, 'append').mockImplementation(write)
    onTestFinished(() => spy.mockRestore())
    return spy
  }

  test.each(['full', 'stuck'])('%s: traffic flows, and the gap is marked in its place and counted', async (trouble) => {
    const { directory, proxy, device } = await recording({}, adminProxy)
    let release = () => {}
    const released = new Promise((resolve) => (release = resolve))
    let writes = 0
    const disk = diskThat(function (bytes, time) {
      if (trouble === 'stuck') return released.then(() => append.call(this, bytes, time))
      // The last bytes that fit end in the middle of a line.
      return writes++ === 0 ? append.call(this, bytes.subarray(0, 7), time) : full()
    })
    for (const round of upTo(10)) await publishMany(device, 500, 7500, round * 500)
    const dropped = await metric(proxy, 'mproxy_record_dropped_total')
    expect(dropped).toBeGreaterThan(0)
    expect(await metric(proxy, 'mproxy_record_failing')).toBe(trouble === 'full' ? 1 : 0)
    disk.mockRestore()
    release()
    await expect.poll(() => textIn(directory).includes('"gap"'), { timeout: 10_000, interval: 250 }).toBe(true)
    expect(await metric(proxy, 'mproxy_record_failing')).toBe(0)
    await device.publish('n/5000', '', { qos: 1 })
    await proxy.close()
    const { events } = await readAll(directory)
    const gap = events.findIndex(({ type }) => type === 'gap')
    const before = numbersOf(events.slice(0, gap))
    expect(ofType(events, 'gap')).toMatchObject([{ cause: 'disk', missed: dropped }])
    expect(before).toEqual(upTo(before.length))
    expect(numbersOf(events.slice(gap))).toEqual([5000])
    expect(before.length + ofType(events.slice(0, gap), 'puback').length + dropped).toBe(5010)
  })

  test('does not keep the proxy from starting or stopping', async () => {
    diskThat(full)
    const { directory, proxy, device } = await recording()
    expect(device.connack.code).toBe(0)
    await proxy.close()
    expect(filesIn(directory)).toEqual([])
  })
})

test.each([
  [{ maxSize: '1KiB' }, 'at least 1MiB'],
  [{ keep: 7 }, 'such as 12h or 90d'],
  [{ filter: { types: ['pubish'] } }, 'no event type "pubish"'],
  [{ directory: import.meta.filename }, 'it is not a directory'],
])('refuses to start with %j', async (record, message) => {
  await expect(recording(record)).rejects.toThrow(message)
})

test('a reload changes the filter and the decoders, and the log of a killed proxy opens', async () => {
  const running = await runningCommand({ record: { directory: 'traffic', filter: { topic: 'a' } } })
  const directory = join(running.folder, 'traffic')
  const device = await connectDevice(running)
  const config = JSON.parse(readFileSync(running.file, 'utf8'))
  config.record.filter.topic = 'b'
  writeFileSync(
    running.file,
    JSON.stringify({ ...config, decoders: [{ topic: 'b', format: 'protobuf', proto: 'no.proto', message: 'M' }] }),
  )
  await expect.poll(() => running.stdout, { timeout: 10_000 }).toContain('cannot read no.proto')
  for (const topic of 'ab') await device.publish(topic, 'before', { qos: 1 })
  writeFileSync(join(running.folder, 'no.proto'), 'syntax = "proto3"; message M {}')
  await expect.poll(() => filesIn(directory), { timeout: 10_000 }).toHaveLength(2)
  for (const topic of 'ab') await device.publish(topic, 'after', { qos: 1 })
  await expect.poll(() => textIn(directory)).toContain('after')
  running.child.kill('SIGKILL')
  await running.exited
  const { events, stderr } = await readAll(directory)
  expect(events.map(({ topic, payload }) => `${topic} ${payload}`)).toEqual(['a before', 'b after'])
  expect(stderr).toMatch(/\(topic a; topic b\)\n.*1 file with no end/)
})
