import { describe, expect, onTestFinished, vi } from 'vitest'
import { loadConfig } from '../../../src/config/load.ts'
import { HttpService } from '../../../src/policy/auth/http.ts'
import { ExpiringCache } from '../../../src/runtime/cache.ts'
import {
  BAD_CREDENTIALS,
  gate,
  httpService,
  isAlive,
  NOT_AUTHORIZED,
  passwordFile,
  proxyWith,
  test,
  UNAVAILABLE,
} from './rig.ts'

const alice = { clientId: 'c1', username: 'alice', password: 'wonder' }

async function withService(answer, { path = '/auth', ...settings } = {}) {
  const service = await httpService(answer)
  const http = { url: service.url + path, ...settings }
  return { ...(await proxyWith({ auth: { http } })), service, http, requests: service.requests }
}

test.for([
  [204, 0],
  [{ result: 'allow' }, 0],
  [{ result: 'deny' }, BAD_CREDENTIALS],
  [{ result: 'ignore' }, BAD_CREDENTIALS],
  [{ result: 'allow', expire_at: 1 }, BAD_CREDENTIALS],
  [401, BAD_CREDENTIALS],
  [403, BAD_CREDENTIALS],
  [404, BAD_CREDENTIALS],
  [200, UNAVAILABLE],
  [429, UNAVAILABLE],
  [500, UNAVAILABLE],
  [{ result: true }, UNAVAILABLE],
  [{ result: 'allow', is_superuser: 'false' }, 0],
  [{ result: 'allow', acl: 'all' }, UNAVAILABLE],
  [{ result: 'allow', acl: { pub: Array(5001).fill('a') } }, UNAVAILABLE],
])('the answer %j gives CONNACK %i, and is cached unless the service failed', async ([answer, code]) => {
  const { codeFor, requests } = await withService(() => answer, { cache: '1m' })
  expect([await codeFor(alice), await codeFor(alice)]).toEqual([code, code])
  expect(requests).toHaveLength(code === UNAVAILABLE ? 2 : 1)
  expect(JSON.parse(requests[0].body)).toEqual({ clientid: 'c1', username: 'alice', password: 'wonder' })
})

test('an answer sets attributes, expiry and grants', async () => {
  const expiry = Math.floor(Date.now() / 1000) + 60
  const answers = [{ client_attrs: { org: 'acme' }, expire_at: expiry, acl: { pub: ['a'] } }, { is_superuser: true }]
  const { url } = await httpService(() => ({ result: 'allow', ...answers.shift() }))
  const acl = { rules: [{ deny: 'all', topics: ['never'] }] }
  const { connect, accepted } = await proxyWith({ auth: { http: { url } }, acl })
  const { client } = await connect(alice)
  await client.publishAsync('a', '', { qos: 1 })
  await expect(client.publishAsync('b', '', { qos: 1 })).rejects.toMatchObject({ code: NOT_AUTHORIZED })
  const root = (await connect({ username: 'root' })).client
  await root.publishAsync('b', '', { qos: 1 })
  await expect(root.publishAsync('never', '', { qos: 1 })).rejects.toMatchObject({ code: NOT_AUTHORIZED })
  expect([accepted[0].attributes, accepted[0].expiresAt]).toEqual([{ org: 'acme' }, new Date(expiry * 1000)])
})

test.for([
  ['never answers', () => {}, 'no answer in time'],
  ['stalls in its body', (_, response) => void response.write('{'), 'no answer in time'],
  ['hangs up', (_, response) => void response.destroy(), 'ECONNRESET'],
  ['redirects', (_, response) => void response.writeHead(307, { location: '/ok' }).end(), 'the service answered 307'],
  ['says too much', () => ({ result: 'allow', pad: 'x'.repeat(300_000) }), 'the answer is larger than 262144 bytes'],
])('a service that %s is unavailable', async ([, answer, detail]) => {
  const { codeFor, denials } = await withService(answer, { timeout: detail.includes('time') ? '50ms' : '10s' })
  expect([await codeFor(alice), denials[0].detail]).toEqual([UNAVAILABLE, detail])
})

test('a service that is down is unavailable, and the password in its URL is not shown', async () => {
  const { service, codeFor, denials } = await withService(() => 204, { path: '/?p=${password}' })
  service.close()
  expect([await codeFor(alice), denials[0].detail]).toEqual([UNAVAILABLE, 'ECONNREFUSED'])
})

describe('a device’s text stays text', () => {
  const password = 'a","admin":true,"x":"&b=/?#%41 é€ ${username}\\'
  const fields = { user: '${username}', secret: '${password}' }

  test('in JSON, in the URL and in a header', async () => {
    const { codeFor, requests } = await withService(() => 204, {
      path: '/users/${password}/check?p=${password}',
      headers: { 'X-Password': 'is ${password}' },
      body: { nested: [fields], from: '${peerhost}', n: 1 },
    })
    expect(await codeFor({ ...alice, password })).toBe(0)
    const [{ body, url, headers }] = requests
    expect(JSON.parse(body)).toEqual({ nested: [{ user: 'alice', secret: password }], from: '127.0.0.1', n: 1 })
    const { pathname, searchParams } = new URL(url, 'http://service')
    expect(pathname.split('/').map(decodeURIComponent)).toEqual(['', 'users', password, 'check'])
    expect([...searchParams]).toEqual([['p', password]])
    expect(Buffer.from(headers['x-password'], 'latin1').toString()).toBe(`is ${password}`)
  })

  test.for([{ method: 'GET' }, { headers: { 'Content-Type': 'application/x-www-form-urlencoded' } }])(
    'in a form, with %j',
    async (settings) => {
      const { codeFor, requests } = await withService(() => 204, { ...settings, body: fields })
      await codeFor({ ...alice, password })
      const form = new URLSearchParams(requests[0].body || requests[0].url.split('?')[1])
      expect(Object.fromEntries(form)).toEqual({ user: 'alice', secret: password })
    },
  )

  test('and what cannot is refused unsent', async () => {
    const settings = { path: '/users/${username}/check', headers: { 'x-password': '${password}' } }
    const { codeFor, requests } = await withService(() => 204, settings)
    const usernames = ['..', '.', '', '../health', 'a\\..'].map((username) => ({ username }))
    const passwords = ['a\r\nx-admin: 1', 'padded ', Buffer.from([0xff])].map((text) => ({ password: text }))
    for (const flaw of [...usernames, ...passwords]) expect(await codeFor({ ...alice, ...flaw })).toBe(BAD_CREDENTIALS)
    expect(requests).toEqual([])
  })
})

test('a username that the service was not told is dropped', async () => {
  const { codeFor, accepted } = await withService(() => 204, { body: { key: '${password}' } })
  expect([await codeFor({ ...alice, protocolVersion: 4 }), accepted[0].username]).toEqual([0, undefined])
})

test.for([
  [{ url: 'http://${username}.example.com/' }, 'only in the path and the query'],
  [{ body: { a: '${pasword}' } }, 'did you mean ${password}?'],
  [{ method: 'GET' }, 'tells the service nothing'],
])('%j does not start', async ([settings, message]) => {
  await expect(withService(() => 204, settings)).rejects.toThrow(message)
})

test('the cache tells passwords apart, and expires', async () => {
  const answer = ({ body }) => (body.includes('wonder') ? 204 : 401)
  const { codeFor, requests } = await withService(answer, { cache: '1m' })
  expect([await codeFor(alice), await codeFor({ ...alice, password: 'x' })]).toEqual([0, BAD_CREDENTIALS])
  expect([await codeFor(alice), requests.length]).toEqual([0, 2])
  const clock = vi.spyOn(performance, 'now').mockReturnValue(performance.now() + 60_001)
  onTestFinished(() => clock.mockRestore())
  expect([await codeFor(alice), requests.length]).toEqual([0, 3])
})

test('a cache holds no more than its weight', () => {
  const cache = new ExpiringCache(10)
  for (const key of 'abc') cache.set(key, key, 60_000, 4)
  expect([...'abc'].map((key) => cache.get(key))).toEqual([undefined, 'b', 'c'])
})

test('identical requests in flight are one, and at most 64 different ones are', async () => {
  const { opened, open } = gate()
  const { url, requests } = await httpService(() => opened)
  const { config, locate } = loadConfig({ values: { auth: { http: { url, timeout: '20s' } } } })
  const service = new HttpService(config.auth.http, locate)
  const logins = Array.from({ length: 210 }, (_, n) => service.verify({ id: `${n % 70}`, username: 'a', peer: {} }))
  await expect.poll(() => requests.length).toBeGreaterThanOrEqual(64)
  expect(requests).toHaveLength(64)
  open(204)
  expect(await Promise.all(logins)).toEqual(logins.map(() => ({ username: 'a' })))
  expect(requests).toHaveLength(70)
})

test('a reload asks again only when the request has changed', async () => {
  const answer = ({ url, body }) => (url === '/auth' || body.includes('alice') ? 204 : 403)
  const { connect, requests, reload, http, service } = await withService(answer)
  const [kept, dropped] = [await connect(alice), await connect({ username: 'bob' })]
  await reload({ auth: { http: { ...http, timeout: '9s', cache: '1m' } } })
  expect([await isAlive(kept), await isAlive(dropped), requests.length]).toEqual([true, true, 2])
  await reload({ auth: { http: { url: `${service.url}/v2` } } })
  expect([await dropped.ended, await isAlive(kept)]).toEqual([NOT_AUTHORIZED, true])
})

test('after a reload, a client stays while the service is down, and is judged once it is back', async () => {
  let down = true
  const answer = ({ url, body }) => (url === '/auth' ? 204 : down ? 503 : body.includes('alice') ? 204 : 403)
  const { connect, reload, service, requests } = await withService(answer)
  const [kept, dropped] = [await connect(alice), await connect({ username: 'bob' })]
  await reload({ auth: { http: { url: `${service.url}/v2`, cache: '1m' } } })
  await expect.poll(() => requests.length).toBe(4)
  expect([await isAlive(kept), await isAlive(dropped)]).toEqual([true, true])
  down = false
  expect([await dropped.ended, await isAlive(kept)]).toEqual([NOT_AUTHORIZED, true])
})

test('a changed password disconnects its user while others wait for a silent service', async () => {
  const service = await httpService(({ url }) => (url === '/auth' ? 204 : undefined))
  const auth = (path) => ({ passwordFile: 'passwd', http: { url: service.url + path, timeout: '1h' } })
  const files = { passwd: await passwordFile({ alice: 'wonder' }) }
  const { connect, reload } = await proxyWith({ auth: auth('/auth') }, { files })
  const others = await Promise.all(Array.from({ length: 20 }, (_, n) => connect({ username: `u${n}` })))
  const device = await connect(alice)
  await reload({ auth: auth('/silent') }, { passwd: await passwordFile({ alice: 'new' }) })
  expect(await device.ended).toBe(NOT_AUTHORIZED)
  expect(await Promise.all(others.map(isAlive))).not.toContain(false)
})

test('proxy.reload() forgets the cached answers', async () => {
  let status = 204
  const { codeFor, proxy } = await withService(() => status, { cache: '1h' })
  await codeFor(alice)
  status = 403
  expect(await codeFor(alice)).toBe(0)
  await proxy.reload()
  expect(await codeFor(alice)).toBe(BAD_CREDENTIALS)
})

test('forgetting a client covers its other ids and its requests in flight, and nobody else', async () => {
  const { opened, open } = gate()
  let disabled = false
  const { url, requests } = await httpService(({ body }) => (disabled ? 403 : body.includes('slow') ? opened : 204))
  const { config, locate } = loadConfig({ values: { auth: { http: { url, cache: '1h' } } } })
  const service = new HttpService(config.auth.http, locate)
  const login = (username, id) => service.verify({ id, username, peer: {} })
  await Promise.all([login('alice', 'other'), login('bob', 'b')])
  const inFlight = login('alice', 'slow')
  await expect.poll(() => requests.length).toBe(3)
  disabled = true
  service.forget({ id: 'kicked', username: 'alice', peer: {} })
  open(204)
  await inFlight
  const outcomes = await Promise.all([login('alice', 'other'), login('alice', 'slow'), login('bob', 'b')])
  expect(outcomes.map(({ code }) => code)).toEqual(['bad-credentials', 'bad-credentials', undefined])
})
