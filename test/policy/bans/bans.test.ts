import { expect } from 'vitest'
import { BAD_CREDENTIALS, BANNED, gate, httpService, isAlive, NOT_AUTHORIZED, passwordFile, test } from '../auth/rig.ts'
import { proxyWithBans } from './rig.ts'

const files = { passwd: await passwordFile({ a: 'right', b: 'right' }) }
const as = (username, clientId, more) => ({ username, clientId, password: 'right', ...more })

test('a ban ends and refuses those who fit all its keys, tells them no reason, and can be lifted', async () => {
  const rig = await proxyWithBans({ tenants: {} })
  const devices = await Promise.all([as('a', 'x'), as('a', 'y'), as('b', 'x')].map(rig.connect))
  const { ban, disconnected } = await rig.bans.add({ clientId: 'x', tenant: 'a', reason: 'stolen' })
  expect([disconnected, await devices[0].ended]).toEqual([1, NOT_AUTHORIZED])
  expect(await Promise.all(devices.map(isAlive))).toEqual([false, true, true])
  await rig.reload({ limits: { maxConnections: 10 } })
  const again = await rig.connect(as('a', 'x'))
  expect([again.code, again.properties.reasonString]).toEqual([BANNED, 'banned'])
  expect(rig.denials).toMatchObject([{ by: 'bans', rule: ban.id, detail: undefined }])
  expect(await rig.codeFor(as('a', 'x', { protocolVersion: 4 }))).toBe(5)
  expect([await rig.bans.remove(ban.id), await rig.codeFor(as('a', 'x'))]).toEqual([ban, 0])
})

test('what a banned client had published arrives, and so does its will', async () => {
  const rig = await proxyWithBans({})
  const watcher = await rig.connect()
  await watcher.client.subscribeAsync('#', { qos: 1 })
  const device = await rig.connect({ clientId: 'x', will: { topic: 'will', payload: 'gone' } })
  await Promise.all(['1', '2', '3'].map((payload) => device.client.publishAsync('t', payload, { qos: 1 })))
  await rig.bans.add({ clientId: 'x' })
  await expect.poll(() => watcher.messages.map(({ payload }) => payload)).toEqual(['1', '2', '3', 'gone'])
})

test('a banned address costs no login', async () => {
  const { url, requests } = await httpService(() => 204)
  const rig = await proxyWithBans({ auth: { http: { url } } })
  await rig.bans.add({ address: '127.0.0.0/8' })
  expect([await rig.codeFor(as('a', 'x')), requests]).toEqual([BANNED, []])
})

test('a login under way meets a new ban by the name that it ends up with', async () => {
  const [slow, waiting] = [gate(), []]
  const swap = {
    async authConnect(client) {
      waiting.push(client.id)
      await slow.opened
      client.username = client.username === 'a' ? 'b' : 'a'
    },
  }
  const rig = await proxyWithBans({}, { hooks: [swap] })
  const codes = Promise.all([as('a', 'x'), as('b', 'y')].map(rig.codeFor))
  await expect.poll(() => waiting).toHaveLength(2)
  await rig.bans.add({ username: 'a' })
  slow.open()
  expect(await codes).toEqual([0, BANNED])
})

test('a connection that waits behind another is refused at once, and displaces nobody', async () => {
  const [held, publishing, queued] = [gate(), gate(), gate()]
  const hook = {
    authPublish() {
      publishing.open()
      return held.opened
    },
    onTakeover: () => queued.open(),
  }
  const rig = await proxyWithBans({}, { hooks: [hook] })
  const first = await rig.connect(as('a', 'x'))
  first.client.publish('t', '')
  await publishing.opened
  const second = rig.codeFor(as('b', 'x'))
  await queued.opened
  await rig.bans.add({ username: 'b' })
  expect(await second).toBe(BANNED)
  held.open()
  expect(await isAlive(first)).toBe(true)
})

test('a banned client’s refusals are no failed logins', async () => {
  const rig = await proxyWithBans(
    { auth: { passwordFile: 'passwd' }, limits: { failedLogins: { count: 1 } } },
    { files },
  )
  const { ban } = await rig.bans.add({ username: 'a' })
  expect([await rig.codeFor(as('a', 'x')), await rig.codeFor(as('a', 'x'))]).toEqual([BANNED, BANNED])
  await rig.bans.remove(ban.id)
  expect(await rig.codeFor(as('a', 'x'))).toBe(0)
})

const guarded = (tenants) => ({ auth: { passwordFile: 'passwd' }, tenants, limits: { failedLogins: { count: 1 } } })

test.for([
  [{}, 'a'],
  [{ from: '${clientId}' }, undefined],
])('with the tenants %j, a block after failed logins is listed in %s, and can be lifted', async ([tenants, tenant]) => {
  const rig = await proxyWithBans(guarded(tenants), { files })
  expect(await rig.codeFor(as('a', 'x', { password: 'wrong' }))).toBe(BAD_CREDENTIALS)
  const [block] = rig.bans.list()
  expect(block).toMatchObject({ kind: 'failed-logins', username: 'a', address: '127.0.0.1' })
  expect([block.tenant, block.expiresAt - block.createdAt, rig.bans.get(block.id)]).toEqual([tenant, 300_000, block])
  expect(await rig.codeFor(as('a', 'x'))).toBe(BANNED)
  await rig.bans.remove(block.id)
  expect([await rig.codeFor(as('a', 'x')), [...rig.bans.list()]]).toEqual([0, []])
})

test('a block shows no username that may be a secret', async () => {
  const rig = await proxyWithBans(guarded({}), { files })
  const logins = [
    { username: 'hunter2' },
    { username: 'hunter3', password: 'hunter3' },
    { username: 'eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiJhIn0.c2ln', password: 'x' },
    { username: 'dev?token=hunter4', password: 'x' },
    { username: '4f9a1c07d2e84b6f9a1c07d2e84b6f9a', password: 'x' },
  ]
  for (const login of logins) await rig.codeFor(login)
  const shown = [...rig.bans.list()].map(({ username, tenant }) => [username, tenant])
  expect(shown).toEqual(logins.map(() => ['[withheld]', undefined]))
})
