import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import http from 'node:http'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { describe, expect, test } from 'vitest'
import { adminSchema } from '../../src/config/schema/admin.ts'
import { deny } from '../../src/index.ts'
import { connectDevice, scriptedBroker } from '../support/endpoint.ts'
import * as frames from '../support/frames.ts'
import { adminProxy, linesIn, request } from '../support/inspect.ts'
import { folderWith } from '../support/programs.ts'
import { runningCommand } from '../support/proxy.ts'
import { ADMIN, bearer, holder, TENANTS, TOKENS, tokenProxy } from './tokens.ts'

const { property } = frames
const device = (proxy, tenant, options) => connectDevice(proxy, { id: 'pump', username: `user@${tenant}`, ...options })
const scrape = async (proxy, name) => text(await request(proxy, '/metrics', { headers: bearer(name) }))

describe('a viewer', () => {
  test('sees each message and refusal, and nothing that a device put in them', async () => {
    const hook = {
      // Also the name of a built-in, whose reasons a viewer does read.
      name: 'limits',
      authPublish(client, message) {
        if (message.topic === 'refused') return deny(`bad ${message.payload}`, { detail: `${message.payload}` })
        if (message.topic === 'fatal') client.disconnect(`cannot take ${message.payload}`)
        if (message.topic === 'changed') message.payload = Buffer.from('hush-changed')
      },
    }
    const proxy = await tokenProxy({ hooks: [hook], broker: { url: (await scriptedBroker()).url } })
    const taps = await Promise.all(
      ['noc', 'acme-noc', 'ops'].map((name) => holder(proxy, name).watch({ maxPayload: 999 })),
    )
    const properties = [
      ...[property.user('hush-name', 'hush-value'), property.contentType('hush-type')],
      ...[property.responseTopic('hush-topic'), property.correlationData('hush-data')],
    ]
    const will = { topic: 'gone', payload: 'hush-will', properties }
    const pump = await device(proxy, 'acme', { version: 5, will, properties: [property.user('k', 'hush-connect')] })
    const viewer = holder(proxy, 'noc')
    const [{ connection }] = (await viewer.get('clients')).body.clients
    const detail = (await viewer.get(`clients/${connection}`)).body
    expect(detail.will).toEqual({ topic: 'gone', qos: 0, retain: false, payload: '', payloadSize: 9, properties: {} })
    for (const topic of ['plain', 'changed', 'refused'])
      await pump.publish(topic, 'hush-payload', { qos: 1, properties })
    await pump.publish('large', Buffer.alloc(2 ** 21, 'hush'), { qos: 1 })
    await pump.publish('fatal', 'hush-fatal')
    await pump.closed

    const [all, own, operators] = await Promise.all(taps.map((tap) => tap.stop()))
    for (const word of ['value', 'will', 'connect', 'payload', 'changed', 'fatal']) {
      expect(JSON.stringify(operators)).toContain(`hush-${word}`)
    }
    for (const lines of [all, own]) {
      // `aHVza` is how `hush` begins in base64.
      expect(JSON.stringify(lines)).not.toMatch(/hush|aHVza/)
      expect(lines.filter(({ type }) => type === 'publish').slice(0, 4)).toMatchObject([
        { topic: 'plain', payload: '', payloadSize: 12 },
        { topic: 'changed', outcome: 'changed' },
        { topic: 'refused', denials: [{ by: 'limits', code: 'not-authorized' }] },
        { topic: 'large', payloadSize: 2 ** 21 },
      ])
    }
  })

  test('reads why the ACL refused, but no attribute that the policy does not name', async () => {
    const proxy = await tokenProxy({ acl: { rules: [{ id: 'no-b', deny: 'publish', topics: ['b'] }] } })
    const [own, operators] = await Promise.all(
      ['noc', 'ops'].map((name) => holder(proxy, name).watch({ denied: true })),
    )
    await (await device(proxy, 'acme')).publish('b', 'x', { qos: 1 })
    const [, { denials }] = await own.stop()
    expect(denials).toMatchObject([{ rule: 'no-b' }])
    expect(denials).toEqual((await operators.stop())[1].denials)
    for (const name of ['noc', 'acme-ops'])
      expect((await holder(proxy, name).get('tap?attributes=note')).status).toBe(403)
  })
})

describe('a tenant’s token', () => {
  test('counts only its own tenant, whatever the others do', async () => {
    const proxy = await tokenProxy({ hooks: [{ name: 'globex-billing', authConnect() {} }] })
    const acme = holder(proxy, 'acme-noc')
    await (await device(proxy, 'acme')).publish('a', 'x', { qos: 1 })
    const read = async () => {
      const paths = [
        'info',
        'stats',
        'tenants',
        'bans',
        'clients?search=globex',
        'clients?tenant=g*',
        'tenants?tenant=globex',
      ]
      const answers = await Promise.all(paths.map(async (path) => ({ ...(await acme.get(path)).body, time: 0 })))
      return [...answers, await scrape(proxy, 'acme-noc')]
    }
    const before = await read()
    expect(before[1]).toMatchObject({ connections: 1, messages: { up: 1, down: 0 }, denied: 0 })
    expect(JSON.stringify(before)).not.toContain('globex')

    const other = await device(proxy, 'globex')
    await other.publish('a', 'x', { qos: 1 })
    await other.publish('$SYS/x', 'x', { qos: 1 })
    await connectDevice(proxy, { username: 'backend' })
    await holder(proxy, 'globex-ops').watch()
    await holder(proxy, 'ops').post('bans', { clientId: 'anywhere' })
    expect(await read()).toEqual(before)
  })

  test('taps no other tenant’s event, gap or stray message', async () => {
    const scripted = await scriptedBroker()
    const proxy = await tokenProxy({ broker: { url: scripted.url } })
    const pump = await device(proxy, 'acme')
    const broker = await scripted.next()
    const other = await device(proxy, 'globex')
    const acme = holder(proxy, 'acme-ops')
    const [all, slow, aimed] = [
      await acme.watch(),
      await acme.watch({ maxRate: 5, types: 'publish' }),
      await acme.watch({ tenant: 'globex' }),
    ]
    for (let count = 0; count < 50; count++) await other.publish('a', 'globex')
    await other.sync()
    await connectDevice(proxy, { username: 'no tenant' })
    broker.send(frames.publish('tenants/globex/a', 'globex'), frames.publish('tenants/acme/a', 'own'))
    await pump.next('publish')

    expect(await all.stop()).toMatchObject([
      { type: 'header' },
      { type: 'present' },
      { payload: 'own' },
      { type: 'end' },
    ])
    expect((await slow.stop()).map(({ type }) => type)).toEqual(['header', 'publish', 'end'])
    expect((await aimed.stop()).map(({ type }) => type)).toEqual(['header', 'end'])
  })

  test('is not told the address of another tenant’s client that took its id over', async () => {
    // Without the `tenants` section, ids are not kept apart at the broker.
    const authConnect = (client) => void Object.assign(client, { tenant: client.username.split('@')[1] })
    const scripted = await scriptedBroker()
    const proxy = await adminProxy({ admin: ADMIN, hooks: [{ authConnect }], broker: { url: scripted.url } })
    const taps = await Promise.all(['acme-ops', 'ops'].map((name) => holder(proxy, name).watch({ types: 'closed' })))
    const first = await device(proxy, 'acme')
    await device(proxy, 'globex')
    scripted.connections[0].socket.end()
    await first.closed
    const [own, operators] = (await Promise.all(taps.map((tap) => tap.stop()))).map(([, closed]) => closed)
    expect(operators.hint).toContain('taken over')
    expect([own.cause, own.hint]).toEqual(['broker', undefined])
  })

  test('has taps of its own to use up', async () => {
    const proxy = await tokenProxy()
    for (let count = 0; count < 4; count++) await holder(proxy, 'acme-noc').watch()
    expect((await holder(proxy, 'acme-ops').get('tap')).status).toBe(429)
    await holder(proxy, 'globex-ops').watch()
    for (let count = 0; count < 16; count++) await holder(proxy, 'ops').watch()
  })

  test('kicks its own of two namesakes, and does not hear of the other', async () => {
    const proxy = await tokenProxy()
    const [own, other] = [await device(proxy, 'acme'), await device(proxy, 'globex')]
    const acme = holder(proxy, 'acme-ops')
    expect((await acme.post('kick', { clientId: 'pump' })).body.kicked).toMatchObject([{ tenant: 'acme' }])
    await own.closed
    expect(await acme.post('kick', { clientId: 'pump' })).toMatchObject({
      status: 404,
      body: { error: 'no client "pump" is connected' },
    })
    expect((await acme.post('kick', { clientId: 'pump', tenant: 'globex' })).status).toBe(404)
    await other.sync()
  })

  test('has its own clients explained, without the rules of others', async () => {
    const rules = [
      { id: 'globex-special', allow: 'publish', topics: ['a'], when: { tenant: 'globex' } },
      { id: 'globex-boss', allow: 'publish', topics: ['#'], when: { username: 'boss@globex' } },
    ]
    const proxy = await tokenProxy({ acl: { rules } })
    const ask = (name, who) => holder(proxy, name).post('explain', { action: 'publish', topic: 'a', ...who })
    expect(JSON.stringify((await ask('noc', { tenant: 'acme' })).body)).toContain('globex-special')
    for (const who of [{}, { username: 'user@acme' }, { tenant: 'acme', clientId: 'pump' }]) {
      const { body } = await ask('acme-noc', who)
      expect(body).toMatchObject({ decision: 'deny', client: { tenant: 'acme' }, brokerTopic: 'tenants/acme/a' })
      expect(JSON.stringify(body)).not.toContain('globex')
    }
    for (const who of [
      { tenant: 'globex' },
      { tenant: 'acme', username: 'boss@globex' },
      { username: 'backend' },
      { listener: 'x' },
    ]) {
      expect([who, (await ask('acme-noc', who)).status]).toEqual([who, 403])
    }
  })
})

test('the tenants’ series in /metrics need a token once a token has a tenant', async () => {
  const tenantsIn = (metrics) => [...new Set([...metrics.matchAll(/tenant="(\w+)"/g)].map(([, name]) => name))]
  const open = await tokenProxy({ admin: { ...ADMIN, tokens: TOKENS.slice(0, 2) } })
  const closed = await tokenProxy()
  for (const proxy of [open, closed]) for (const tenant of ['acme', 'globex']) await device(proxy, tenant)
  expect(tenantsIn(await scrape(open))).toEqual(['acme', 'globex'])
  expect(tenantsIn(await scrape(closed, 'noc'))).toEqual(['acme', 'globex'])
  const anonymous = await scrape(closed)
  expect([tenantsIn(anonymous), anonymous.includes('mproxy_connections 2')]).toEqual([[], true])
  const samples = (await scrape(closed, 'acme-noc')).split('\n').filter((line) => /^\w/.test(line))
  expect(samples).toContain('mproxy_tenant_connections{tenant="acme"} 1')
  expect(samples.filter((line) => !line.includes('{tenant="acme"'))).toEqual([])
})

test('each operator’s action is in the audit log, under the token’s name', async () => {
  const file = join(folderWith(), 'audit.jsonl')
  const proxy = await tokenProxy({ audit: { file } })
  await device(proxy, 'acme')
  await holder(proxy, 'acme-noc').watch({ topic: 'a/#' })
  await holder(proxy, 'acme-ops').post('kick', { clientId: 'pump', reason: 'too loud' })
  const { id } = (await holder(proxy, 'ops').post('bans', { username: 'user@acme', for: '1h', reason: 'stolen' })).body
  await holder(proxy, 'noc').delete(`bans/${id}`)
  await holder(proxy, 'admin').delete(`bans/${id}`)
  await proxy.close()
  expect(linesIn(file).filter(({ type }) => ['tap', 'kick', 'ban', 'unban'].includes(type))).toMatchObject([
    { type: 'tap', by: 'acme-noc', tenant: 'acme', filter: { topic: 'a/#' }, payloads: false },
    {
      type: 'kick',
      by: 'acme-ops',
      clientId: 'pump',
      username: 'user@acme',
      tenant: 'acme',
      address: '127.0.0.1',
      reason: 'too loud',
    },
    { type: 'ban', by: 'ops', id, username: 'user@acme', reason: 'stolen', expiresAt: expect.any(Number) },
    { type: 'unban', by: 'admin', id, username: 'user@acme' },
  ])
  expect(readFileSync(file, 'utf8')).not.toContain('secret')
})

test('a reload replaces the tokens, and ends what the old ones had open', async () => {
  const [ops, noc, acmeOps] = TOKENS
  const fromFile = { ...acmeOps, token: '${file:acme.token}' }
  const admin = { url: ADMIN.url, tokens: [ops, noc, fromFile] }
  const proxy = await runningCommand({ admin, tenants: TENANTS }, { 'acme.token': 'acme-ops-secret\n' })
  const reloadWith = async (file, content) => {
    const before = proxy.lines('reloaded').length
    writeFileSync(file, content)
    proxy.child.kill('SIGHUP')
    await expect.poll(() => proxy.lines('reloaded').length).toBeGreaterThan(before)
  }
  const config = JSON.parse(readFileSync(proxy.file, 'utf8'))
  const setTokens = (tokens) => reloadWith(proxy.file, JSON.stringify({ ...config, admin: { ...admin, tokens } }))
  const statusFor = async (name) => (await holder(proxy, name).get('stats')).status
  const [demoted, kept, rotated] = await Promise.all(
    ['ops', 'noc', 'acme-ops'].map((name) => holder(proxy, name).watch()),
  )
  const pump = await device(proxy, 'acme')

  await reloadWith(join(proxy.folder, 'acme.token'), 'fresh-secret\n')
  await rotated.closed
  expect(rotated.lines.at(-1)).toMatchObject({ type: 'end', reason: 'the token was revoked or changed' })
  expect([await statusFor('acme-ops'), await statusFor('fresh')]).toEqual([401, 200])

  // The server has taken this request's head, and its body comes only after the reload.
  const slow = http.request(`${proxy.admin.url}/api/kick`, {
    method: 'POST',
    headers: { ...bearer('ops'), expect: '100-continue' },
  })
  await once(slow, 'continue')
  await setTokens([{ ...ops, role: 'viewer' }, noc])
  await demoted.closed
  const [answer] = await once(slow.end('{"clientId":"pump"}'), 'response')
  expect(answer.resume().statusCode).toBe(401)
  await pump.publish('still', 'here', { qos: 1 })
  await expect.poll(() => kept.lines.some(({ topic }) => topic === 'still')).toBe(true)

  await setTokens([])
  await kept.closed
  expect([await statusFor('noc'), await statusFor(undefined)]).toEqual([401, 401])
})

test('a revoked tap is cut also where its reader takes nothing', async () => {
  const file = join(folderWith({ token: 'ops-secret' }), 'token')
  const admin = { ...ADMIN, tokens: [{ ...TOKENS[0], token: `\${file:${file}}` }] }
  const proxy = await tokenProxy({ admin, broker: { url: (await scriptedBroker()).url } })
  await request(proxy, '/api/tap', { headers: bearer('ops') })
  const pump = await device(proxy, 'acme')
  for (let count = 0; count < 24; count++) await pump.publish('a', Buffer.alloc(500_000, 'x'), { qos: 1 })
  writeFileSync(file, 'fresh-secret')
  expect(await proxy.reload()).toBe(true)
  await expect.poll(async () => (await holder(proxy, 'admin').get('stats')).body.watchers).toBe(0)
})

test.each([
  [
    [
      { name: 'a', token: 'x' },
      { name: 'a', token: 'y' },
    ],
    'another token has this name',
  ],
  [[{ name: 'admin', token: 'x' }], 'admin.token has this name'],
  [[{ name: 'a', token: 'main ' }], 'admin.token has the same secret'],
  [[{ name: 'a', token: ' \n' }], 'one line of text'],
  [[{ name: 'a', token: 'x', role: 'root' }], 'viewer'],
  [[{ name: 'a', token: 'x', tenant: '' }], 'Too small'],
])('the tokens %j are refused', (tokens, message) => {
  expect(adminSchema.safeParse({ token: 'main', tokens }).error.issues[0].message).toContain(message)
})
