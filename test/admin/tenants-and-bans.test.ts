import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { bansView } from '../../src/admin/view/bans.ts'
import { tenantsView } from '../../src/admin/view/tenants.ts'
import { Usage } from '../../src/observe/usage.ts'
import { connectDevice } from '../support/endpoint.ts'
import { folderWith, runCommand } from '../support/programs.ts'
import { holder, tokenProxy } from './tokens.ts'

const device = (proxy, tenant, options) => connectDevice(proxy, { id: 'pump', username: `user@${tenant}`, ...options })
const admitted = async (...args) => (await device(...args)).connack.code === 0
const GOLD = { plans: [{ name: 'gold', when: { tenant: ['acme'] }, tenant: { connections: 50 } }] }

test('tenants are listed with their plans and usage, filtered, sorted and paged', async () => {
  const proxy = await tokenProxy({ limits: GOLD })
  const own = await holder(proxy, 'acme-noc').get('tenants')
  expect(own.body.tenants).toMatchObject([{ tenant: 'acme', plan: 'gold', connections: 0 }])
  await (await device(proxy, 'globex')).publish('a', 'xy', { qos: 1 })
  await device(proxy, 'acme')
  const list = async (query = '') => (await holder(proxy, 'noc').get(`tenants${query}`)).body
  const none = { up: 0, down: 0 }
  expect((await list()).tenants).toEqual([
    {
      tenant: 'acme',
      plan: 'gold',
      limits: { connections: 50 },
      connections: 1,
      messages: none,
      bytes: none,
      refusals: 0,
    },
    {
      tenant: 'globex',
      limits: {},
      connections: 1,
      messages: { up: 1, down: 0 },
      bytes: { up: expect.any(Number), down: 0 },
      refusals: 0,
    },
  ])
  expect(await list('?sort=messages&order=desc&limit=1')).toMatchObject({ total: 2, tenants: [{ tenant: 'globex' }] })
  expect(await list('?search=CM')).toMatchObject({ total: 1, tenants: [{ tenant: 'acme' }] })
  expect(await list('?tenant=acm')).toMatchObject({ total: 0, tenants: [] })
})

describe('a ban', () => {
  test('disconnects, refuses, is listed, and is lifted', async () => {
    const proxy = await tokenProxy()
    const ops = holder(proxy, 'ops')
    const pump = await device(proxy, 'acme')
    const { disconnected, ...ban } = (await ops.post('bans', { clientId: 'pump', for: '30d', reason: 'stolen' })).body
    expect([disconnected, ban.expiresAt - ban.createdAt, ban.by]).toEqual([1, 30 * 864e5, 'ops'])
    await pump.closed
    expect(await admitted(proxy, 'globex')).toBe(false)
    expect((await ops.get('bans?search=STOL')).body).toEqual({ total: 1, offset: 0, bans: [ban] })
    expect((await holder(proxy, 'noc').get('bans')).body.bans).toEqual([{ ...ban, liftable: false }])
    expect((await ops.delete(`bans/${ban.id}`)).body).toEqual(ban)
    expect((await ops.delete(`bans/${ban.id}`)).status).toBe(404)
    expect(await admitted(proxy, 'acme')).toBe(true)
  })

  test.each([
    [{}, 'at least one of'],
    [{ for: '1h' }, 'at least one of'],
    [{ clientId: '' }, 'clientId'],
    [{ clientid: 'a', username: 'b' }, '"clientid"'],
    [{ address: '10.0.0.0/33' }, 'address'],
    [{ clientId: 'a', for: 60 }, 'expected a duration'],
    [{ clientId: 'a', for: '0s' }, 'more than 0'],
    [{ clientId: 'a', by: 'ops' }, '"by"'],
  ])('of %j is a bad request, for a tenant’s token too', async (body, error) => {
    const answer = await holder(await tokenProxy(), 'acme-ops').post('bans', body)
    expect(answer).toMatchObject({ status: 400, body: { error: expect.stringContaining(error) } })
  })

  test('by a tenant’s token stays inside that tenant', async () => {
    const proxy = await tokenProxy()
    const [own, other] = [await device(proxy, 'acme'), await device(proxy, 'globex')]
    const { body } = await holder(proxy, 'acme-ops').post('bans', { address: '0.0.0.0/0' })
    expect(body).toMatchObject({ tenant: 'acme', disconnected: 1 })
    await own.closed
    await other.sync()
    expect([await admitted(proxy, 'acme'), await admitted(proxy, 'globex', { id: 'fan' })]).toEqual([false, true])
  })

  test('from outside a tenant is not the tenant’s to lift or to read the reason of, after a restart too', async () => {
    const bans = { file: join(folderWith(), 'bans.jsonl') }
    const first = await tokenProxy({ bans })
    const set = async (name, body) => (await holder(first, name).post('bans', body)).body.id
    const imposed = await set('ops', { tenant: 'acme', clientId: 'pump', reason: 'it floods globex' })
    const everywhere = await set('ops', { clientId: 'fan', reason: 'it floods globex' })
    const own = await set('acme-ops', { clientId: 'pump', reason: 'ours' })
    await first.close()

    const proxy = await tokenProxy({ bans })
    const acme = holder(proxy, 'acme-ops')
    const { body } = await acme.get('bans')
    expect(body.bans).toMatchObject([
      { id: imposed, liftable: false },
      { id: own, liftable: true, by: 'acme-ops', reason: 'ours' },
    ])
    expect((await acme.get('bans?search=globex')).body.total).toBe(0)
    const statuses = []
    for (const id of [imposed, everywhere, own]) statuses.push((await acme.delete(`bans/${id}`)).status)
    expect(statuses).toEqual([403, 404, 200])
    const tap = await acme.watch({ denied: true })
    expect([await admitted(proxy, 'acme'), await admitted(proxy, 'acme', { id: 'fan' })]).toEqual([false, false])
    const lines = await tap.stop()
    expect(lines.flatMap(({ denials = [] }) => denials)).toMatchObject([{ code: 'banned' }, { code: 'banned' }])
    expect(JSON.stringify([body, lines])).not.toContain('globex')
  })
})

test('a tenant’s operator lifts the block of its own flapping device', async () => {
  const proxy = await tokenProxy({ limits: { flapping: { count: 2 } } })
  await expect.poll(() => admitted(proxy, 'acme'), { interval: 1 }).toBe(false)
  expect((await holder(proxy, 'globex-ops').get('bans')).body.total).toBe(0)
  const acme = holder(proxy, 'acme-ops')
  const [block] = (await acme.get('bans')).body.bans
  expect(block).toMatchObject({ kind: 'flapping', clientId: 'pump', liftable: true })
  await acme.delete(`bans/${block.id}`)
  expect(await admitted(proxy, 'acme')).toBe(true)
})

test('10,000 tenants and 100,000 bans are listed in many turns of the event loop', async () => {
  const usage = new Usage()
  for (let at = 0; at < 10_000; at++) usage.connected(`t${at}`)
  const bans = Array.from({ length: 100_000 }, (_, at) => ({ id: `b${at}`, kind: 'ban', clientId: 'c', createdAt: at }))
  const sources = { usage, policy: { planOf: () => ({ tenant: {} }), bans: { list: () => bans } } }
  const query = { sort: 'tenant', order: 'asc', offset: 0, limit: Number.POSITIVE_INFINITY }
  for (const [view, key, size] of [
    [tenantsView, 'tenants', 10_000],
    [bansView, 'bans', 100_000],
  ]) {
    let turns = 0
    let timer = setImmediate(function count() {
      turns++
      timer = setImmediate(count)
    })
    let text = ''
    for await (const piece of view({ name: 'ops', role: 'operator' }, sources).list(query)) text += piece
    clearImmediate(timer)
    expect(JSON.parse(text)[key]).toHaveLength(size)
    expect(turns).toBeGreaterThan(size / 1000)
  }
})

test('the commands print tables and JSON, and say what they did', async () => {
  const proxy = await tokenProxy({ limits: GOLD })
  const as =
    (name) =>
    (...args) =>
      runCommand([...args, '--admin', proxy.admin.url, '--token', `${name}-secret`])
  const [ops, viewer] = [as('ops'), as('acme-noc')]
  const pump = await device(proxy, 'acme')
  expect((await ops('tenants')).stdout).toMatch(/^TENANT +PLAN +CONNECTIONS .*\nacme +gold +1 of 50 +0 /)
  expect(JSON.parse((await viewer('tenants', '--json')).stdout)).toMatchObject([{ tenant: 'acme', plan: 'gold' }])

  const banned = await ops('ban', '--client-id', 'pump', '--tenant', 'acme', '--for', '1h', '--reason', 'red\x1b[31m')
  const [, id] = /mproxy unban (\w+)/.exec(banned.stdout)
  expect(banned.stdout).toContain('banned client pump of the tenant acme for 1h, and disconnected 1 client\n')
  await pump.closed
  const [table, json, refused, aimless, stray] = await Promise.all([
    ops('bans'),
    ops('bans', '--json'),
    viewer('unban', id),
    ops('ban'),
    ops('ban', 'pump', '--tenant', 'acme'),
  ])
  expect(table.stdout).toMatch(new RegExp(`\n${id} +ban +pump +- +acme +- +in 59m +ops +red\\\\u001b`))
  expect(JSON.parse(json.stdout)).toMatchObject([{ id, clientId: 'pump' }])
  expect(refused).toMatchObject({ status: 2, stderr: expect.stringContaining('the role operator') })
  expect(aimless).toMatchObject({ status: 2, stderr: expect.stringContaining('say whom to ban') })
  expect(stray).toMatchObject({ status: 2, stderr: expect.stringContaining('say what pump is, with --client-id') })
  expect((await ops('unban', id)).stdout).toBe('lifted the ban on client pump of the tenant acme\n')
  expect(await ops('unban', id)).toMatchObject({ status: 1, stdout: '', stderr: expect.stringContaining('no ban') })
})

test('an unknown key in a request is answered with the key that was meant, or with all that there are', async () => {
  const ops = holder(await tokenProxy(), 'ops')
  expect(await ops.post('bans', { clientID: 'pump' })).toMatchObject({
    status: 400,
    body: { error: 'unknown key "clientID"; did you mean "clientId"?' },
  })
  expect((await ops.get('bans?colour=red')).body.error).toMatch(
    /^unknown key "colour"; this route takes tenant, search/,
  )
})

test('a ban on a name that no tenant can have is refused, since it would keep nobody out', async () => {
  const ops = holder(await tokenProxy(), 'ops')
  expect(await ops.post('bans', { tenant: 'tenants/acme' })).toMatchObject({
    status: 400,
    body: { error: expect.stringContaining('1 to 64 letters') },
  })
  expect((await ops.get('bans')).body.total).toBe(0)
})
