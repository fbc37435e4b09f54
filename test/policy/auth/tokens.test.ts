import { describe, expect } from 'vitest'
import { stringify } from 'yaml'
import { loadConfig } from '../../../src/config/load.ts'
import { checkConfig } from '../../../src/tools/check/index.ts'
import { certificateAuthority } from '../../support/certificates.ts'
import { api, watch } from '../../support/inspect.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { configFile } from '../acl/support.ts'
import { BAD_CREDENTIALS, connect, httpService, NOT_AUTHORIZED, proxyWith, SECRET, sign, test } from './rig.ts'

const now = () => Math.floor(Date.now() / 1000)
const withJwt = (jwt, config = {}) =>
  proxyWith({ ...config, auth: { ...config.auth, jwt: { secret: SECRET, ...jwt } } })
const codeOf = async ({ codeFor }, claims) => codeFor({ password: await sign({ sub: 'a', ...claims }) })
const WEB = { name: 'web', url: 'ws://127.0.0.1:0/mqtt', origins: 'https://app.example' }

describe('from', () => {
  const PLACES = {
    password: (url, token) => connect(url, { password: `Bearer ${token}` }),
    username: (url, token) => connect(url, { username: token }),
    header: (url, token) => connect(url, { wsOptions: { headers: { authorization: `Bearer ${token}` } } }),
    cookie: (url, token) => connect(url, { wsOptions: { headers: { cookie: `session=${token}` } } }),
    'query:token': (url, token) => connect(`${url}?site=oslo&token=${token}`),
  }

  test('only the listed places are read', async () => {
    const { url, reload } = await withJwt({}, { listeners: [WEB] })
    const token = await sign({ sub: 'a' })
    const admitting = async () => {
      const places = []
      for (const [place, login] of Object.entries(PLACES)) if ((await login(url, token)).code === 0) places.push(place)
      return places
    }
    expect(await admitting()).toEqual(['password', 'header'])
    for (const from of Object.keys(PLACES)) {
      await reload({ auth: { jwt: { secret: SECRET, from, cookie: from === 'cookie' ? 'session' : undefined } } })
      expect(await admitting()).toEqual([from])
    }
  })

  test('a mangled token in the query does not pass for an anonymous client', async () => {
    const { url } = await withJwt({ from: 'query:token' }, { listeners: [WEB], auth: { anonymous: true } })
    expect([(await connect(`${url}?token=cut`)).code, (await connect(url)).code]).toEqual([BAD_CREDENTIALS, 0])
  })

  test('without it, an HTTP service keeps a password that starts with Bearer', async () => {
    const { url, requests } = await httpService(() => 204)
    const { codeFor } = await withJwt({}, { auth: { http: { url } } })
    expect(await codeFor({ username: 'u', password: `Bearer ${await sign({}, Buffer.alloc(32))}` })).toBe(0)
    expect(requests).toHaveLength(1)
  })

  test('no token shows in the tap or the API, or reaches the broker', async () => {
    const behind = await proxyWith({ broker: { url: (await startMosquitto()).url } })
    const config = { listeners: [WEB], admin: { url: 'http://127.0.0.1:0' }, broker: { url: behind.url } }
    const { url, proxy } = await withJwt({ from: Object.keys(PLACES), cookie: 'session' }, config)
    const tap = await watch(proxy)
    const tokens = [await sign({ sub: 'a', exp: 1 }), await sign({ sub: 'a' })]
    for (const token of tokens) for (const login of Object.values(PLACES).slice(1)) await login(url, token)
    const shown = JSON.stringify([await tap.stop(), await api(proxy, 'clients')])
    expect(shown).toContain('the token has expired')
    expect(shown).toContain('"username":"a"')
    for (const part of tokens.flatMap((token) => token.split('.'))) expect(shown).not.toContain(part)
    expect(behind.accepted.map(({ username, password }) => [username, password])).toEqual(
      Array(4).fill(['a', undefined]),
    )
  })
})

test('hooks read the listener’s name and the query, and a logged client shows no query', async () => {
  const { url, accepted } = await proxyWith({ listeners: [WEB] })
  await connect(`${url}?site=new%20york&site=other&__proto__=x`)
  expect(accepted[0].listenerName).toBe('web')
  expect(Object.entries(accepted[0].query).flat()).toEqual(['site', 'new york', '__proto__', 'x'])
  expect(JSON.stringify(accepted[0])).not.toContain('york')
  await expect(proxyWith({ listeners: [WEB, WEB] })).rejects.toThrow('is the name of listeners[0] too')
})

test('nbf has 5 s of leeway and exp has none, until leeway sets both', async () => {
  const strict = await withJwt({})
  expect(await codeOf(strict, { nbf: now() + 2 })).toBe(0)
  expect(await codeOf(strict, { nbf: now() + 30 })).toBe(BAD_CREDENTIALS)
  expect(await codeOf(strict, { exp: now() - 1 })).toBe(BAD_CREDENTIALS)
  const lax = await withJwt({ leeway: '1m' })
  const exp = now() - 20
  expect(await codeOf(lax, { nbf: now() + 30, exp })).toBe(0)
  expect(lax.accepted[0].expiresAt.getTime()).toBe((exp + 60) * 1000)
  expect(await codeOf(lax, { exp: now() - 61 })).toBe(BAD_CREDENTIALS)
})

test('claims and username follow paths, and a reload holds connected clients to new claims', async () => {
  const jwt = { secret: SECRET, username: 'k8s.io.account.name', claims: { 'k8s.io.ns': 'prod-*', scope: 'mqtt' } }
  const rig = await withJwt(jwt)
  const claims = (ns, scope) => ({ 'k8s.io': { ns, account: { name: 'pump' } }, scope })
  expect(await codeOf(rig, claims('staging', 'mqtt'))).toBe(BAD_CREDENTIALS)
  expect(rig.denials[0].detail).toContain('"k8s.io.ns" claim')
  expect(await codeOf(rig, claims('prod-1', undefined))).toBe(BAD_CREDENTIALS)
  const device = await rig.connect({ password: await sign(claims('prod-1', 'openid mqtt')) })
  expect(rig.accepted[0].username).toBe('pump')
  await rig.reload({ auth: { jwt: { ...jwt, claims: { scope: 'admin' } } } })
  expect(await device.ended).toBe(NOT_AUTHORIZED)
})

test('a subject alternative name becomes the username, unless there are two', async () => {
  const ca = certificateAuthority()
  const server = ca.issue('server')
  const tls = { cert: 'cert', key: 'key', ca: 'ca', clientCert: 'required' }
  const listeners = [{ url: 'mqtts://127.0.0.1:0', tls }]
  const { codeFor, accepted, reload } = await proxyWith({ listeners, auth: {} }, { files: { ...server, ca: ca.cert } })
  const login = async (username, names) => {
    await reload({ auth: { certificate: { username } } })
    return (await codeFor({ ...ca.issue('cn', { names }), ca: ca.cert })) || accepted.at(-1).username
  }
  const names = 'DNS:pump.example,URI:spiffe://example.org/pump,email:pump@example.org'
  expect(await login('SAN.DNS', names)).toBe('pump.example')
  expect(await login('SAN.URI', names)).toBe('spiffe://example.org/pump')
  expect(await login('SAN.email', names)).toBe('pump@example.org')
  expect(await login('SAN.DNS', 'DNS:a,DNS:b')).toBe(BAD_CREDENTIALS)
  const withComma = '@names\n[names]\nURI=urn:a, DNS:b'
  expect(await login('SAN.URI', withComma)).toBe('urn:a, DNS:b')
  expect(await login('SAN.DNS', withComma)).toBe(BAD_CREDENTIALS)
})

test.each([
  [{ certificate: { username: 'cn' } }, /CN, O, .*SAN\.DNS, SAN\.URI, SAN\.email/],
  [{ certificate: { username: 'subjectAltName' } }, /SAN\.DNS/],
  [{ jwt: { secret: SECRET, discovery: 'https://a.example' } }, /exactly one/],
  [{ jwt: { secret: SECRET, ca: 'ca.crt' } }, /ca: has no effect/],
  [{ jwt: { secret: SECRET, from: 'query' } }, /query:NAME/],
  [{ jwt: { secret: SECRET, from: 'header', cookie: 'a' } }, /unless from lists cookie/],
])('%j is a config error', (auth, message) => {
  expect(() => loadConfig({ file: configFile(stringify({ auth })), env: {} })).toThrow(message)
})

test('a cookie without a name is a warning', async () => {
  const values = { broker: { url: 'embedded' }, auth: { jwt: { secret: SECRET, from: ['password', 'cookie'] } } }
  expect((await checkConfig({ values })).warnings.map(({ message }) => message)).toContain(
    'no cookie is read until auth.jwt.cookie names one',
  )
})
