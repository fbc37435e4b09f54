import net from 'node:net'
import { describe, expect } from 'vitest'
import { loadConfig } from '../../../src/config/load.ts'
import { tenancy } from '../../../src/policy/tenants.ts'
import {
  BAD_ID,
  connect as connectTo,
  isAlive,
  NOT_AUTHORIZED,
  proxyWith,
  SECRET,
  sign,
  test,
  topicsOf,
} from '../auth/rig.ts'

/** `direct` is a client of the broker itself, subscribed to everything. */
async function withTenants(tenants = {}, { hooks = [], ...config } = {}) {
  const rig = await proxyWith({ tenants, ...config }, { hooks })
  const direct = await connectTo(rig.broker.url)
  await direct.client.subscribeAsync('#')
  /** Whether the client holds this id at the broker, where a newcomer with the same id throws it out. */
  const holdsId = async (device, clientId) => {
    const before = await isAlive(device)
    await connectTo(rig.broker.url, { clientId })
    return before && !(await isAlive(device))
  }
  return { ...rig, direct, holdsId }
}

const send = ({ client }, topic, options = {}) => client.publishAsync(topic, 'x', { qos: 1, ...options })
const received = async (device) => (await isAlive(device)) && topicsOf(device)

test('two tenants use the same id and topic, and neither notices the other', async () => {
  const { connect, direct, holdsId, accepted } = await withTenants()
  const [a, b] = [await connect({ username: 'a', clientId: 'x' }), await connect({ username: 'b', clientId: 'x' })]
  for (const { client } of [a, b]) await client.subscribeAsync('#')
  await send(a, 't')
  expect([await received(a), await received(b), await received(direct)]).toEqual([['t'], [], ['tenants/a/t']])
  expect(accepted.map(({ id, tenant }) => [id, tenant])).toEqual([
    ['x', 'a'],
    ['x', 'b'],
  ])
  expect([await holdsId(a, 'a:x'), await isAlive(b)]).toEqual([true, true])
})

test('an empty id is made up for each client, and an MQTT 5 device is told it without the tenant', async () => {
  const { connect, holdsId } = await withTenants()
  const nameless = (protocolVersion) => connect({ username: 'a', clientId: '', protocolVersion })
  const devices = [await nameless(5), await nameless(5), await nameless(4), await nameless(4)]
  expect(await Promise.all(devices.map(isAlive))).toEqual([true, true, true, true])
  const id = devices[0].properties.assignedClientIdentifier
  expect(id).toMatch(/^auto-[0-9a-f]{18}$/)
  expect(await holdsId(devices[0], `a:${id}`)).toBe(true)
})

test.for([
  ['3.1.1 without clean session', '\0\x04MQTT\x04\x80'],
  ['3.1', '\0\x06MQIsdp\x03\x82'],
])('an empty id on %s is CONNACK 2', async ([, start]) => {
  const { port } = new URL((await withTenants()).url)
  const body = `${start}\0\0\0\0\0\x01a`
  const socket = net.connect(Number(port), '127.0.0.1')
  socket.write(`\x10${String.fromCharCode(body.length)}${body}`, 'latin1')
  expect([...Buffer.concat(await socket.toArray())]).toEqual([0x20, 2, 0, 2])
})

test.for(['Mosquitto', 'embedded'])('an MQTT 3.1 id of 23 characters still fits: %s', async (kind) => {
  const { codeFor } = await proxyWith({ tenants: {}, broker: kind === 'embedded' ? { url: kind } : undefined })
  const old = { protocolId: 'MQIsdp', protocolVersion: 3, username: 't'.repeat(64), clientId: 'i'.repeat(23) }
  expect(await codeFor(old)).toBe(0)
})

test('a client without a valid tenant, or whose id leaves no room for one, is refused', async () => {
  const { codeFor } = await withTenants()
  for (const username of [undefined, '', 'a.b', '*', '+', '#', 'a/b', 'a:b', '$SYS', 'é', 'a\n', 'a'.repeat(65)]) {
    expect(await codeFor({ username })).toBe(NOT_AUTHORIZED)
  }
  expect(await codeFor({ username: 'a', clientId: 'i'.repeat(65_535) })).toBe(BAD_ID)
})

test('a request’s reply arrives, and neither side sees the prefix', async () => {
  const { connect, direct } = await withTenants()
  const [asker, service] = [await connect({ username: 'a' }), await connect({ username: 'a' })]
  await asker.client.subscribeAsync('reply')
  await service.client.subscribeAsync('$share/workers/ask')
  await send(asker, 'ask', { properties: { responseTopic: 'reply' } })
  await expect.poll(() => service.messages).toMatchObject([{ topic: 'ask', responseTopic: 'reply' }])
  await send(service, service.messages[0].responseTopic)
  expect([await received(asker), await received(direct)]).toEqual([['reply'], ['tenants/a/ask', 'tenants/a/reply']])
  expect(direct.messages[0].responseTopic).toBe('tenants/a/reply')
})

test('a will stays inside its tenant, and no $ topic is published', async () => {
  const { connect, direct } = await withTenants()
  for (const topic of ['$SYS/x', 'tenants/b/x']) {
    const device = await connect({ username: 'a', will: { topic, payload: 'gone' } })
    await expect(send(device, '$delayed/1/x')).rejects.toMatchObject({ code: NOT_AUTHORIZED })
    device.client.stream.end()
    await device.ended
  }
  expect(await received(direct)).toEqual(['tenants/a/tenants/b/x'])
})

test('a delivery is dropped when it is outside the prefix, or what remains is empty or starts with $', async () => {
  const { connect, direct, broker } = await withTenants()
  const before = await connectTo(broker.url, { clientId: 'a:x', clean: false, protocolVersion: 4 })
  await before.client.subscribeAsync('outside')
  const device = await connect({ username: 'a', clientId: 'x', clean: false, protocolVersion: 4 })
  await device.client.subscribeAsync('#')
  for (const topic of ['outside', 'tenants/a', 'tenants/a/', 'tenants/a/$x', 'tenants/a/ok']) await send(direct, topic)
  expect(await received(device)).toEqual(['ok'])
})

test('an exempt client sees the broker’s own topics, and shares no id with a tenant', async () => {
  const { connect, holdsId, accepted } = await withTenants({ exempt: ['backend'] })
  const device = await connect({ username: 'a', clientId: '1' })
  const backends = []
  for (const clientId of ['plain', 'a:1', ':a:1']) backends.push(await connect({ username: 'backend', clientId }))
  await backends[0].client.subscribeAsync('#')
  await send(device, 't')
  await send(backends[0], '$own/x')
  expect([await received(backends[0]), accepted[1].tenant]).toEqual([['tenants/a/t'], undefined])
  for (const [index, id] of ['plain', ':a:1', '::a:1'].entries()) expect(await holdsId(backends[index], id)).toBe(true)
  expect(await isAlive(device)).toBe(true)
})

test('an empty prefix leaves topics alone, keeps ids apart, and gives rules the tenant', async () => {
  const acl = { rules: [{ allow: 'all', topics: ['${tenant}/#', '$own/#'] }] }
  const { connect, direct, holdsId } = await withTenants({ prefix: '' }, { acl })
  const device = await connect({ username: 'a', clientId: 'x' })
  for (const topic of ['a/t', '$own/t']) await send(device, topic)
  await expect(send(device, 'b/t')).rejects.toMatchObject({ code: NOT_AUTHORIZED })
  expect([await received(direct), await holdsId(device, 'a:x')]).toEqual([['a/t'], true])
})

test('the tenant may come from a token’s claim', async () => {
  const auth = { jwt: { secret: SECRET } }
  const { connect, codeFor, direct } = await withTenants(
    { from: '${attributes.org}', prefix: '${tenant}/in/' },
    { auth },
  )
  await send(await connect({ password: await sign({ sub: 'u', org: 'acme' }) }), 't')
  expect(await received(direct)).toEqual(['acme/in/t'])
  expect(await codeFor({ password: await sign({ sub: 'u', org: ['acme'] }) })).toBe(NOT_AUTHORIZED)
})

test('a hook’s tenant beats from, and no hook can cross it', async () => {
  const hook = {
    authConnect(client) {
      client.tenant = client.id
      client.upstream = { id: 'b:x', prefix: 'tenants/b/' }
    },
    authPublish(client) {
      client.upstream = { prefix: 'tenants/b/' }
    },
  }
  const { connect, codeFor, direct, holdsId } = await withTenants({}, { hooks: [hook] })
  const device = await connect({ username: 'b', clientId: 'a', will: { topic: 'will', payload: 'gone' } })
  await send(device, 't')
  expect([await received(direct), await holdsId(device, 'a:b:x')]).toEqual([['tenants/a/tenants/b/t'], true])
  expect(await codeFor({ username: 'b', clientId: 'a/b' })).toBe(NOT_AUTHORIZED)
})

describe('placing an identity', () => {
  const placer = (tenants) => tenancy(loadConfig({ values: { tenants } }))
  const place = (tenants, identity) => placer(tenants)({ id: 'c', attributes: {}, address: '10.0.0.1', ...identity })

  test.for([
    ['dev@acme', 'acme'],
    ['dev@evil@acme', 'acme'],
    ['dev@acme\n', undefined],
    ['dev@acme/x', undefined],
    ['acme', undefined],
    [`${'a'.repeat(252)}@acme`, undefined],
  ])('match, case %#', ([username, tenant]) => {
    expect(place({ match: '@([a-z0-9-]+)$' }, { username }).tenant).toBe(tenant)
  })

  test('a loose match still yields no bad name', () => {
    expect(place({ match: '@(.*)' }, { username: 'dev@a/#' }).kind).toBe('refused')
  })

  test('a matcher in exempt sees the tenant that the client would have', () => {
    const tenants = { exempt: ['svc-*', { tenant: 'ops', address: '10.0.0.0/8' }] }
    expect(place(tenants, { username: 'svc-1' })).toEqual({ kind: 'exempt', index: 0 })
    expect(place(tenants, { username: 'ops' })).toEqual({ kind: 'exempt', index: 1 })
    expect(place(tenants, { username: 'ops', address: '192.0.2.1' })).toMatchObject({ prefix: 'tenants/ops/' })
  })

  test.for([
    [{ prefix: 'tenants/' }, 'holds "${tenant}/"'],
    [{ prefix: 't/${tenant}' }, 'holds "${tenant}/"'],
    [{ prefix: '${tenant}-x/' }, 'holds "${tenant}/"'],
    [{ prefix: '${tenant}/${username}/' }, 'no variable but'],
    [{ prefix: '+/${tenant}/' }, 'wildcard'],
    [{ prefix: '$share/${tenant}/' }, 'starts with $'],
    [{ match: '@[a-z]+' }, 'expected a group'],
    [{ match: '(' }, 'Invalid regular expression'],
    [{ from: '${usrname}' }, 'did you mean ${username}?'],
    [{ from: '${tenant}' }, 'cannot use it'],
    [{ exempt: [{ attributes: {} }] }, 'exempt every client'],
  ])('%j is a config error', ([tenants, message]) => {
    expect(() => placer(tenants)).toThrow(message)
  })
})
