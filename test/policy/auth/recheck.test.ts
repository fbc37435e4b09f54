import { expect } from 'vitest'
import { httpService, isAlive, NOT_AUTHORIZED, passwordFile, proxyWith, test } from './rig.ts'

const alice = { username: 'alice', password: 'a' }
const allowing = (topic) => [{ permission: 'allow', action: 'all', topic }]

async function setUp(first = {}, { hooks = [], files = {}, ...others } = {}) {
  let answer = { result: 'allow', ...first }
  const service = await httpService(() => answer)
  const auth = { http: { url: service.url, cache: '1h' }, recheck: '20ms', ...others }
  const rig = await proxyWith({ auth }, { hooks, files })
  const asked = (times) => {
    const enough = service.requests.length + times
    return expect.poll(() => service.requests.length).toBeGreaterThanOrEqual(enough)
  }
  const answerWith = (next) => {
    answer = typeof next === 'number' ? next : { result: 'allow', ...next }
  }
  return { ...rig, auth, service, asked, answerWith }
}

test.for([
  ['a refusal', { result: 'deny' }],
  ['other attributes', { client_attrs: { org: 'new' } }],
  ['another client id', { clientid_override: 'new' }],
])('%s disconnects', async ([, answer]) => {
  const { connect, answerWith } = await setUp()
  const device = await connect(alice)
  answerWith(answer)
  expect([device.code, await device.ended]).toEqual([0, NOT_AUTHORIZED])
})

test('grants and the expiry follow the service', async () => {
  const soon = Math.floor(Date.now() / 1000) + 1000
  const { connect, answerWith, accepted } = await setUp({ acl: allowing('ping'), expire_at: soon })
  const device = await connect(alice)
  answerWith({ acl: allowing('#'), expire_at: soon + 1000 })
  await expect.poll(() => accepted[0].grants[0].topics).toEqual(['#'])
  expect([accepted[0].expiresAt.getTime() / 1000, await isAlive(device)]).toEqual([soon + 1000, true])
})

test('grants that a hook has narrowed are not overwritten', async () => {
  const narrow = { authConnect: (client) => void client.grants.unshift({ permission: 'deny', action: 'publish' }) }
  const { connect, answerWith, asked } = await setUp({ acl: allowing('ping') }, { hooks: [narrow] })
  const device = await connect(alice)
  await asked(2)
  expect(await isAlive(device)).toBe(true)
  answerWith({ acl: allowing('#') })
  expect(await device.ended).toBe(NOT_AUTHORIZED)
})

test('an outage throws nobody out, and what changed meanwhile holds afterwards', async () => {
  const { connect, answerWith, asked } = await setUp()
  const device = await connect(alice)
  answerWith(503)
  await asked(1)
  expect(await isAlive(device)).toBe(true)
  answerWith({ result: 'deny' })
  expect(await device.ended).toBe(NOT_AUTHORIZED)
})

test('a reload starts rechecks, for the service’s clients that are still there', async () => {
  const files = { passwd: await passwordFile({ bob: 'b' }) }
  const { connect, reload, auth, asked, service, live } = await setUp(
    {},
    { recheck: undefined, passwordFile: 'passwd', files },
  )
  await connect(alice)
  await connect({ username: 'bob', password: 'b' })
  await (await connect({ username: 'gone', password: 'g' })).client.endAsync()
  await expect.poll(live).toBe(2)
  await reload({ auth: { ...auth, recheck: '20ms' } })
  await asked(4)
  expect(new Set(service.requests.slice(2).map(({ body }) => JSON.parse(body).username))).toEqual(new Set(['alice']))
})

test('auth.clientId judges the id that the service assigns, at the login and afterwards', async () => {
  const { connect, codeFor, asked } = await setUp({ clientid_override: 'alice' }, { clientId: '${username}' })
  const device = await connect({ ...alice, clientId: 'anything' })
  await asked(2)
  expect(await isAlive(device)).toBe(true)
  expect(await codeFor({ username: 'bob', password: 'b', clientId: 'bob' })).toBe(NOT_AUTHORIZED)
})
