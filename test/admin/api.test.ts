import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { identify } from '../../src/admin/access.ts'
import { listClients } from '../../src/admin/clients.ts'
import { slicedSort } from '../../src/admin/sliced-sort.ts'
import { connectDevice, scriptedBroker } from '../support/endpoint.ts'
import { adminProxy, api, request, watch } from '../support/inspect.ts'
import { folderWith } from '../support/programs.ts'

const TENANTS = { match: '@(.+)$' }
const ids = ({ body }) => body.clients.map(({ id }) => id)

describe('access', () => {
  test('with a token, every route needs it, and the probes do not', async () => {
    const proxy = await adminProxy({ admin: { url: 'http://127.0.0.1:0', token: 'sesame' } })
    for (const path of ['info', 'stats', 'clients', 'clients/x', 'kick', 'explain', 'tap', 'tap/x', 'nothing']) {
      for (const authorization of ['', 'Bearer sesam', 'Bearer sesame2', 'Basic sesame', 'sesame']) {
        const { status, headers } = await api(proxy, path, { headers: { authorization } })
        expect([path, status, headers['www-authenticate']]).toEqual([path, 401, 'Bearer'])
      }
    }
    const headers = { authorization: 'bearer sesame', host: 'mproxy.example' }
    expect(await api(proxy, 'info', { headers })).toMatchObject({ status: 200, body: { acl: 'off', hooks: [] } })
    expect((await request(proxy, '/healthz')).statusCode).toBe(200)
  })

  test('without a token, only its own Host and Origin are served', async () => {
    const proxy = await adminProxy()
    const { port, origin } = new URL(proxy.admin.url)
    const statusFor = async (headers) => (await api(proxy, 'stats', { headers })).status
    for (const headers of [{}, { origin, 'sec-fetch-site': 'same-origin' }, { host: `localhost:${port}` }]) {
      expect(await statusFor(headers)).toBe(200)
    }
    for (const headers of [
      { host: `rebound.example:${port}` },
      { host: '127.0.0.1:1' },
      { origin: 'http://other.example' },
      { origin: 'http://127.0.0.1:1' },
      { origin: 'null' },
      { 'sec-fetch-site': 'cross-site' },
    ]) {
      expect([headers, await statusFor(headers)]).toEqual([headers, 403])
    }
  })

  test.each(['0.0.0.0', '::', '10.0.0.1'])('without a token, a server bound to %s serves nobody', (address) => {
    expect(identify(undefined, { address, port: 9 }, { host: 'localhost:9' })).toMatchObject({ status: 403 })
  })
})

test('bad requests get an error in JSON', async () => {
  const { Request, Response } = globalThis
  const proxy = await adminProxy()
  for (const [path, options, status, error] of [
    ['nothing', {}, 404, 'no such route'],
    ['kick', {}, 405, 'takes POST'],
    ['tap', { method: 'PUT' }, 405, 'takes GET'],
    ['clients?limit=-1', {}, 400, 'limit: expected a whole number'],
    ['clients?clientid=a', {}, 400, '"clientid"'],
    ['clients/0-1', {}, 404, 'no connection'],
    ['tap?topic=a/%23/b', {}, 400, 'misplaced wildcard'],
    ['tap?types=publsh', {}, 400, 'no event type "publsh"'],
    ['tap?attributes=apiKey', {}, 400, 'like a credential'],
    ['tap/x', { method: 'DELETE' }, 404, 'no such watcher'],
    ['kick', { body: '{' }, 400, 'not JSON'],
    ['kick', { body: {} }, 400, 'clientId'],
    ['kick', { body: ' '.repeat(300_000) }, 413, '256 KiB'],
    ['explain', { body: { action: 'publish', topic: 'a/#' } }, 400, 'wildcard'],
  ]) {
    expect(await api(proxy, path, options)).toMatchObject({ status, body: { error: expect.stringContaining(error) } })
  }
  expect([globalThis.Request, globalThis.Response]).toEqual([Request, Response])
})

test('only so many may watch, and one who leaves makes room', async () => {
  const proxy = await adminProxy()
  const watchers = await Promise.all(Array.from({ length: 16 }, () => watch(proxy)))
  expect((await api(proxy, 'tap')).status).toBe(429)
  watchers[0].response.destroy()
  await expect.poll(async () => (await api(proxy, 'stats')).body.watchers).toBe(15)
  await watch(proxy)
})

describe('clients', () => {
  test('are listed with their counts, filtered, sorted and paged', async () => {
    const acl = { rules: [{ allow: 'all', topics: ['a/#'] }] }
    const proxy = await adminProxy({ tenants: TENANTS, acl })
    const pump = await connectDevice(proxy, { id: 'pump', username: 'ann@acme' })
    await connectDevice(proxy, { id: 'fan', username: 'bob@acme' })
    await connectDevice(proxy, { id: 'lamp', username: 'cy@globex' })
    await pump.subscribe('a/#')
    await pump.publish('b', 'x', { qos: 1 })
    await pump.publish('a/1', 'x')
    await pump.next('publish')

    const { body } = await api(proxy, 'clients?clientId=pump')
    expect(body.clients).toMatchObject([
      {
        ...{ id: 'pump', username: 'ann@acme', tenant: 'acme', version: 4, address: '127.0.0.1', state: 'connected' },
        ...{ port: pump.socket.localPort, filters: ['a/#'], messages: { up: 2, down: 1 }, refusals: 1 },
        bytes: { up: pump.socket.bytesWritten },
      },
    ])
    expect(ids(await api(proxy, 'clients'))).toEqual(['pump', 'fan', 'lamp'])
    expect(ids(await api(proxy, 'clients?tenant=acme&sort=id'))).toEqual(['fan', 'pump'])
    expect(ids(await api(proxy, 'clients?clientId=*mp&sort=id&order=desc'))).toEqual(['pump', 'lamp'])
    expect(ids(await api(proxy, 'clients?search=GLOB'))).toEqual(['lamp'])
    expect((await api(proxy, 'clients?offset=1&limit=1')).body).toMatchObject({ total: 3, clients: [{ id: 'fan' }] })
    expect((await api(proxy, 'stats')).body).toMatchObject({ connections: 3, messages: { up: 2, down: 1 }, denied: 1 })
  })

  test('the detail has subscriptions, the will, and of the attributes only what the policy names', async () => {
    const authConnect = (client) => void Object.assign(client.attributes, { role: 'sensor', note: 'hush' })
    const acl = { rules: [{ allow: 'all', topics: ['#'], when: { attributes: { role: 'sensor' } } }] }
    const proxy = await adminProxy({ tenants: TENANTS, acl, hooks: [{ authConnect }] })
    const device = await connectDevice(proxy, { username: 'a@acme', will: { topic: 'gone', payload: 'bye' } })
    await device.subscribe('a/+', { qos: 1 })
    const [{ connection }] = (await api(proxy, 'clients')).body.clients
    const { body } = await api(proxy, `clients/${connection}`)
    expect(body).toMatchObject({
      connection,
      subscriptions: [{ filter: 'a/+', qos: 1, brokerFilter: 'tenants/acme/a/+', granted: true }],
      will: { topic: 'gone', payload: 'bye' },
      attributes: { role: 'sensor' },
      withheldAttributes: ['note'],
    })
    expect(JSON.stringify(body)).not.toContain('hush')
  })

  test('50,000 are sorted and sent in many turns of the event loop', async () => {
    const side = { messages: 0, bytes: 0, heardAt: 0 }
    const all = Array.from({ length: 50_000 }, (_, at) => ({
      ...{ client: { id: `d${String((at * 7919) % 50_000).padStart(5, '0')}` }, peer: {}, phase: {}, terms: {} },
      ...{ device: side, broker: side, subscriptions: { table: new Map() } },
    }))
    let turns = 0
    let timer = setImmediate(function count() {
      turns++
      timer = setImmediate(count)
    })
    let text = ''
    const query = { sort: 'id', order: 'asc', offset: 10, limit: Number.POSITIVE_INFINITY }
    for await (const piece of listClients({ identified: () => all }, query)) text += piece
    clearImmediate(timer)
    const { total, clients } = JSON.parse(text)
    expect([total, clients.length]).toEqual([50_000, 49_990])
    expect(clients.every(({ id }, at) => Number(id.slice(1)) === at + 10)).toBe(true)
    expect(turns).toBeGreaterThan(100)
  })

  test('the sliced sort gives what a stable sort does', async () => {
    const property = fc.asyncProperty(
      fc.nat(9000),
      fc.nat(9000),
      fc.integer({ min: 1, max: 99 }),
      async (size, most, keys) => {
        const items = Array.from({ length: size }, (_, at) => at)
        const compare = (a, b) => ((a * 31) % keys) - ((b * 31) % keys)
        expect((await slicedSort([...items], compare, most)).join()).toBe(items.sort(compare).slice(0, most).join())
      },
    )
    await fc.assert(property, { seed: 1, numRuns: 20 })
  })
})

test('a kick ends one tenant’s client, and does not guess between tenants', async () => {
  const proxy = await adminProxy({ tenants: TENANTS, broker: { url: (await scriptedBroker()).url } })
  const first = await connectDevice(proxy, { id: 'x', username: 'u@a', version: 5 })
  const second = await connectDevice(proxy, { id: 'x', username: 'u@b' })
  const kick = (body) => api(proxy, 'kick', { body })
  expect((await kick({ clientId: 'x' })).status).toBe(409)
  expect((await kick({ clientId: '*' })).status).toBe(404)
  expect((await kick({ clientId: 'x', tenant: 'c' })).status).toBe(404)
  expect((await kick({ clientId: 'x', tenant: 'a', reason: 'too loud' })).body.kicked).toMatchObject([{ tenant: 'a' }])
  expect(await first.rest()).toMatchObject([{ code: 0x98, properties: { reasonString: 'too loud' } }])
  await second.sync()
  const [{ connection }] = (await api(proxy, 'clients')).body.clients
  expect((await kick({ connection })).status).toBe(200)
  await second.closed
})

test('explain answers by the rules in use', async () => {
  const file = join(folderWith({ acl: 'topic a\n' }), 'acl')
  const proxy = await adminProxy({ acl: { file } })
  const ask = async (topic) => (await api(proxy, 'explain', { body: { action: 'publish', topic } })).body
  writeFileSync(file, 'topic b\ntopic #/x\n')
  expect(await proxy.reload()).toBe(false)
  expect((await ask('b')).decision).not.toBe('allow')
  writeFileSync(file, '\ntopic b\n')
  expect(await proxy.reload()).toBe(true)
  expect(await ask('b')).toMatchObject({ decision: 'allow', file, line: 2 })
  expect(await ask('a')).toMatchObject({ decision: 'deny', by: 'acl' })
})
