import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { deny } from '../../src/index.ts'
import { connectDevice, scriptedBroker } from '../support/endpoint.ts'
import * as frames from '../support/frames.ts'
import { adminProxy, api, readAll, watch } from '../support/inspect.ts'
import { folderWith, runCommand } from '../support/programs.ts'
import { holder, tokenProxy } from './tokens.ts'

const withBroker = async (options) => ({ broker: { url: (await scriptedBroker()).url }, ...options })
const isEvent = ({ type }) => !['header', 'heartbeat', 'end'].includes(type)
const payloadsOf = (events) => events.filter(({ type }) => type === 'publish').map(({ payload }) => payload)

async function past(proxy, query) {
  const tap = await watch(proxy, { follow: false, ...query })
  await tap.closed
  expect(tap.lines().at(-1).type).toBe('end')
  return tap.lines().filter(isEvent)
}

describe('since', () => {
  test('runs on into live traffic with no gap and no repeat, however the two meet', async () => {
    const proxy = await adminProxy(await withBroker())
    const fleet = await Promise.all(Array.from({ length: 30 }, (_, index) => connectDevice(proxy, { id: `d${index}` })))
    const taps = []
    for (let round = 0; round < 50; round++) {
      if (round % 20 === 10) taps.push(watch(proxy, { since: '1h' }))
      await Promise.all(fleet.map((device) => device.publish('t', `${round}`, { qos: 1 })))
    }
    const rounds = Array.from({ length: 50 }, (_, round) => `${round}`)
    for (const tap of taps) {
      const events = await (await tap).stop()
      expect(events.filter(({ type }) => type === 'gap' || type === 'present')).toEqual([])
      expect(events.every(({ time }, at) => at === 0 || time >= events[at - 1].time)).toBe(true)
      for (const id of ['d0', 'd15', 'd29']) {
        expect(payloadsOf(events.filter(({ client }) => client.id === id))).toEqual(rounds)
      }
    }
  })

  test('leaves out what is older, and introduces a connection that began before it', async () => {
    const proxy = await adminProxy(await withBroker())
    const pump = await connectDevice(proxy, { id: 'pump' })
    await pump.publish('t', 'old', { qos: 1 })
    const since = Date.now() + 1
    await expect.poll(() => Date.now(), { interval: 1 }).toBeGreaterThan(since)
    await pump.publish('t', 'new', { qos: 1 })
    expect(await past(proxy, { since: new Date(since).toISOString() })).toMatchObject([{ payload: 'new' }])
    const tap = await watch(proxy, { since, maxPayload: 2 })
    await expect.poll(() => tap.lines().length).toBe(3)
    expect(await tap.stop()).toMatchObject([{ payload: 'ne', payloadSize: 3 }, { type: 'present' }])
  })

  test('adds up the gaps of a burst that the filter leaves side by side, and keeps them in their place', async () => {
    const proxy = await adminProxy(await withBroker())
    const [loud, quiet] = await Promise.all(['loud', 'quiet'].map((id) => connectDevice(proxy, { id })))
    const burst = async () => {
      loud.send(...Array(3000).fill(frames.publish('noise', 'x')))
      await loud.publish('noise', 'x', { qos: 1 })
    }
    await burst()
    await quiet.publish('t', 'needle', { qos: 1 })
    await burst()
    const kept = payloadsOf(await past(proxy, { clientId: 'loud' })).length
    for (const query of [{ topic: 't' }, { grep: 'needle' }]) {
      const events = await past(proxy, query)
      expect(events.map(({ type }) => type)).toEqual(['gap', 'publish', 'gap'])
      expect(events[0].missed + events[2].missed).toBe(6002 - kept)
    }
  })

  test('is refused where it is no time, or where there is no history', async () => {
    const proxy = await adminProxy({ history: false })
    expect(await api(proxy, 'tap?since=soon')).toMatchObject({
      status: 400,
      body: { error: expect.stringContaining('10m') },
    })
    for (const path of ['tap?since=1m', 'tap?follow=false', 'devices']) {
      expect(await api(proxy, path)).toMatchObject({
        status: 409,
        body: { error: expect.stringContaining('history: false') },
      })
    }
  })
})

test('payloads are decoded in order, and grep finds text in them, past and live', async () => {
  const proxy = await adminProxy(await withBroker())
  const pump = await connectDevice(proxy, { id: 'pump' })
  // A Sparkplug birth that gives the alias 7 to the metric rpm, and data with that alias.
  const birth = Buffer.from('120b0a0372706d100720075001', 'hex')
  await pump.publish('spBv1.0/g/NBIRTH/n', birth, { qos: 1 })
  async function send() {
    await pump.publish('spBv1.0/g/NDATA/n', Buffer.from('120410075005', 'hex'))
    await pump.publish('plain', 'nothing')
    await pump.publish('packed', gzipSync('{"rpm":3}'))
    await pump.publish('text', 'some rpm', { qos: 1 })
  }
  await send()
  const [late, found] = [await watch(proxy, { topic: '+/+/NDATA/+' }), await watch(proxy, { since: '1m', grep: 'rpm' })]
  const cut = await watch(proxy, { grep: 'rpm', maxPayload: 2, topic: 'text' })
  await send()
  const once = [{ decoded: { format: 'sparkplug' } }, { decoded: { value: { rpm: 3 } } }, { payload: 'some rpm' }]
  expect(await found.stop()).toMatchObject([{ topic: 'spBv1.0/g/NBIRTH/n' }, ...once, ...once])
  expect(await late.stop()).toMatchObject([{ decoded: { value: { metrics: [{ name: 'rpm' }] } } }])
  expect(await cut.stop()).toMatchObject([{ payload: 'so', payloadSize: 8 }])
})

test('history obeys roles and tenants', async () => {
  const authPublish = (client, { topic, payload }) => {
    if (topic === 'fatal') client.disconnect(`cannot take ${payload}`)
    return topic === 'refused' ? deny(`bad ${payload}`) : true
  }
  const proxy = await tokenProxy(await withBroker({ hooks: [{ name: 'check', authPublish }] }))
  for (const tenant of ['acme', 'globex']) {
    const will = { topic: 'gone', payload: 'hush' }
    const pump = await connectDevice(proxy, { id: 'pump', username: `user@${tenant}`, will })
    pump.send(...Array.from({ length: 300 }, () => frames.publish('packed', gzipSync('hush'))))
    for (const topic of ['refused', 'fatal']) await pump.publish(topic, 'hush')
    await pump.closed
  }
  async function seenBy(name) {
    const tap = await holder(proxy, name).watch({ follow: false })
    await tap.closed
    return JSON.stringify([tap.lines, (await holder(proxy, name).get('devices')).body])
  }
  expect(await seenBy('ops')).toMatch(/"value":"hush".*bad hush.*globex.*cannot take hush/)
  expect(await seenBy('acme-ops')).toMatch(/hush.*"gap"/)
  expect(await seenBy('acme-ops')).not.toContain('globex')
  expect(await seenBy('noc')).toMatch(/"packed".*globex/)
  expect(await seenBy('noc')).not.toMatch(/hush|H4sI|decoded/)
  for (const query of ['grep=h', 'grep=h&follow=false']) {
    expect((await holder(proxy, 'noc').get(`tap?${query}`)).status).toBe(403)
  }
})

test('a device that keeps reconnecting is one device, and sorts by all its messages', async () => {
  const proxy = await adminProxy(await withBroker())
  const steady = await connectDevice(proxy, { id: 'steady' })
  for (const payload of ['1', '2']) await steady.publish('t', payload, { qos: 1 })
  for (let count = 0; count < 3; count++) {
    const flapping = await connectDevice(proxy, { id: 'flapping' })
    flapping.send(frames.publish('t', 'x'), frames.disconnect())
    await flapping.closed
  }
  const list = async (query) => (await api(proxy, `devices?${query}`)).body
  expect((await list('sort=messages&order=desc')).devices).toMatchObject([
    { id: 'flapping', connected: false, connections: 3, messages: { up: 3 }, lastClose: { cause: 'client' } },
    { id: 'steady', connected: true, connections: 1, messages: { up: 2 } },
  ])
  expect(await list('sort=id&offset=1&limit=1')).toMatchObject({ total: 2, devices: [{ id: 'steady' }] })
  for (const query of ['search=FLAP', 'connected=false']) expect((await list(query)).total).toBe(1)
})

test('mproxy tap shows the past, searches it, and saves it', async () => {
  const authConnect = ({ id }) => (id === 'locked-out' ? deny('wrong password') : true)
  const proxy = await adminProxy(await withBroker({ hooks: [{ authConnect }] }))
  await (await connectDevice(proxy, { id: 'locked-out' })).closed
  const pump = await connectDevice(proxy, { id: 'pump' })
  for (const payload of ['all is well', 'error E42']) await pump.publish('t', payload, { qos: 1 })
  const tap = (...args) => runCommand(['tap', '--admin', proxy.admin.url, '--no-follow', ...args])
  const file = join(folderWith(), 'past.jsonl')
  const [denied, found, none] = await Promise.all([
    tap('--since', '10m', '--denied'),
    tap('--grep', 'E42', '--record', file),
    tap('--client-id', 'nobody'),
  ])
  expect(denied).toMatchObject({ status: 0, stdout: expect.stringMatching(/locked-out.*wrong password/s) })
  expect(found.stdout.trim().split('\n')).toEqual([expect.stringContaining('error E42')])
  expect(payloadsOf((await readAll(file)).events)).toEqual(['error E42'])
  expect(none).toMatchObject({ status: 0, stdout: '', stderr: expect.stringContaining('no such event') })
})
