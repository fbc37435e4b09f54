import { generateKeyPairSync } from 'node:crypto'
import { UnsecuredJWT } from 'jose'
import { describe, expect, onTestFinished, vi } from 'vitest'
import { codeBlocks } from '../../support/docs.ts'
import {
  BAD_CREDENTIALS,
  httpService,
  isAlive,
  NOT_AUTHORIZED,
  proxyWith,
  SECRET,
  sign,
  test,
  topicsOf,
  UNAVAILABLE,
} from './rig.ts'

const pem = (key) => key.export({ type: key.type === 'public' ? 'spki' : 'pkcs8', format: 'pem' })
const ecPair = () => generateKeyPairSync('ec', { namedCurve: 'P-256' })
const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 })
const now = () => Math.floor(Date.now() / 1000)
const withSecret = (jwt = {}, config = {}) => proxyWith({ auth: { jwt: { secret: SECRET, ...jwt } }, ...config })
const withKeyFile = (key) => proxyWith({ auth: { jwt: { publicKey: 'key.pem' } } }, { files: { 'key.pem': key } })

test('a token sets the username, the attributes and the expiry', async () => {
  const { codeFor, accepted } = await withSecret()
  const claims = { sub: 'dev-1', org: 'acme', roles: ['a'], exp: now() + 3600 }
  expect(await codeFor({ username: 'admin', password: await sign(claims) })).toBe(0)
  const [{ username, attributes, expiresAt, grants }] = accepted
  expect([username, attributes, expiresAt, grants]).toEqual(['dev-1', claims, new Date(claims.exp * 1000), undefined])
})

test('a client is disconnected when its token expires', async () => {
  const device = await (await withSecret()).connect({ password: await sign({ sub: 'a', exp: now() + 2 }) })
  expect([device.code, await device.ended]).toEqual([0, NOT_AUTHORIZED])
})

test('each claim is checked', async () => {
  const { codeFor } = await withSecret({ issuer: 'us', audience: ['mqtt', 'all'], username: 'name' })
  const good = { name: 'a', iss: 'us', aud: 'mqtt' }
  expect(await codeFor({ password: await sign(good) })).toBe(0)
  const flaws = [
    { iss: 'them' },
    { aud: 'web' },
    { name: undefined },
    { name: ['a'] },
    { name: 'a\0' },
    { exp: 1 },
    { nbf: now() + 99 },
  ]
  for (const flaw of flaws) expect(await codeFor({ password: await sign({ ...good, ...flaw }) })).toBe(BAD_CREDENTIALS)
  expect(await codeFor({ password: await sign(good, Buffer.from('another secret')) })).toBe(BAD_CREDENTIALS)
})

test('alg none, and HS256 signed with the public key, are refused', async () => {
  const { codeFor } = await withKeyFile(pem(rsa.publicKey))
  const claims = { sub: 'a' }
  expect(await codeFor({ password: await sign(claims, rsa.privateKey, { alg: 'RS256' }) })).toBe(0)
  expect(await codeFor({ password: new UnsecuredJWT(claims).encode() })).toBe(BAD_CREDENTIALS)
  expect(await codeFor({ password: await sign(claims, Buffer.from(pem(rsa.publicKey))) })).toBe(BAD_CREDENTIALS)
})

test('a key file may hold several keys, and taking one out drops only its clients', async () => {
  const [ec, ed] = [ecPair(), generateKeyPairSync('ed25519')]
  const { connect, reload } = await withKeyFile(pem(ec.publicKey) + pem(ed.publicKey))
  const old = await connect({ password: await sign({ sub: 'a' }, ec.privateKey, { alg: 'ES256' }) })
  const recent = await connect({ password: await sign({ sub: 'b' }, ed.privateKey, { alg: 'EdDSA' }) })
  await reload({}, { 'key.pem': pem(ed.publicKey) })
  expect([old.code, await old.ended, await isAlive(recent)]).toEqual([0, NOT_AUTHORIZED, true])
})

test('a config that cannot verify tokens does not start', async () => {
  await expect(withKeyFile(`\n${pem(rsa.privateKey)}`)).rejects.toThrow('key.pem:2  this is a private key')
  await expect(withKeyFile(pem(rsa.publicKey).slice(0, 99))).rejects.toThrow('not a whole PEM')
  await expect(withKeyFile(pem(generateKeyPairSync('x25519').publicKey))).rejects.toThrow('expected an RSA key')
  await expect(withKeyFile('hello')).rejects.toThrow('expected a PEM public key')
  await expect(withSecret({ secret: pem(rsa.publicKey) })).rejects.toThrow('belongs in publicKey')
  await expect(withSecret({ publicKey: 'key.pem' })).rejects.toThrow('exactly one of')
})

describe('on WebSocket', () => {
  const listener = { url: 'ws://127.0.0.1:0/mqtt', origins: ['https://app.example.com'] }

  test('the token may be a bearer header or the named cookie, and a bad one is never anonymous', async () => {
    const auth = { anonymous: true, jwt: { secret: SECRET, cookie: 'session' } }
    const { codeFor, accepted } = await proxyWith({ listeners: [listener], auth })
    const codeWith = (headers) => codeFor({ wsOptions: { headers, origin: listener.origins[0] } })
    const token = await sign({ sub: 'web' })
    await codeWith({ authorization: `bearer ${token}` })
    await codeWith({ cookie: `a=1; session="${token}"` })
    await codeWith({ cookie: `other-session=${token}` })
    expect(accepted.map(({ username }) => username)).toEqual(['web', 'web', undefined])
    expect(await codeWith({ authorization: 'Bearer mangled' })).toBe(BAD_CREDENTIALS)
    expect(await codeWith({ cookie: `session=${token.slice(0, -4)}` })).toBe(BAD_CREDENTIALS)
  })

  test('a cookie needs origins', async () => {
    const starting = withSecret({ cookie: 'session' }, { listeners: [listener, { url: 'ws://127.0.0.1:0/open' }] })
    await expect(starting).rejects.toThrow(
      /mproxy.yaml:\d+:\d+ {2}auth.jwt.cookie needs origins on the listener .*open/,
    )
  })
})

describe('a key set', () => {
  function issuerKey(kid) {
    const { publicKey, privateKey } = ecPair()
    const login = async () => ({ password: await sign({ sub: 'a' }, privateKey, { alg: 'ES256', kid }) })
    return { jwk: { ...publicKey.export({ format: 'jwk' }), kid }, login }
  }

  async function withIssuer(...keys) {
    const issuer = { keys, status: undefined }
    const { url, requests } = await httpService(() => issuer.status ?? { keys: issuer.keys.map(({ jwk }) => jwk) })
    return { issuer, requests, ...(await proxyWith({ auth: { jwt: { jwks: url } } })) }
  }

  function skipAhead(milliseconds) {
    const later = performance.now() + milliseconds
    const clock = vi.spyOn(performance, 'now').mockReturnValue(later)
    onTestFinished(() => clock.mockRestore())
  }

  test.for([
    ['one', 'two'],
    [undefined, undefined],
  ])('rotates from key %s to key %s at once, and drops the clients of the withdrawn one', async (ids) => {
    const [one, two] = ids.map(issuerKey)
    const { issuer, requests, connect } = await withIssuer(one)
    const [old] = await Promise.all([connect(await one.login()), connect(await one.login())])
    expect([old.code, requests.length]).toEqual([0, 1])
    issuer.keys = [two]
    const recent = await connect(await two.login())
    expect([recent.code, await old.ended, await isAlive(recent)]).toEqual([0, NOT_AUTHORIZED, true])
  })

  test('is not fetched for each unknown key', async () => {
    const { requests, codeFor } = await withIssuer(issuerKey('one'))
    skipAhead(0)
    for (const kid of 'abcde') expect(await codeFor(await issuerKey(kid).login())).toBe(BAD_CREDENTIALS)
    expect(requests).toHaveLength(2)
  })

  test('is fetched by a reload, which drops only the clients of a withdrawn key', async () => {
    const [one, two] = ['one', 'two'].map(issuerKey)
    const { issuer, connect, reload } = await withIssuer(one, two)
    const [first, second] = [await connect(await one.login()), await connect(await two.login())]
    issuer.keys = [two]
    await reload()
    expect([await first.ended, await isAlive(second)]).toEqual([NOT_AUTHORIZED, true])
  })

  test('that cannot be fetched is "unavailable" once its keys are stale, and drops no one', async () => {
    const key = issuerKey('one')
    const { issuer, connect, codeFor, reload } = await withIssuer(key)
    const device = await connect(await key.login())
    issuer.status = 503
    await reload()
    expect(await codeFor(await issuerKey('two').login())).toBe(UNAVAILABLE)
    expect(await codeFor(await key.login())).toBe(0)
    skipAhead(601_000)
    expect(await codeFor(await key.login())).toBe(UNAVAILABLE)
    issuer.status = undefined
    skipAhead(1001)
    expect([await codeFor(await key.login()), await isAlive(device)]).toEqual([0, true])
  })
})

describe('the acl claim', () => {
  async function published(acl, topics, config = {}) {
    const { connect } = await withSecret({}, config)
    const watcher = await connect({ password: await sign({ sub: 'watcher' }) })
    await watcher.client.subscribeAsync('#', { qos: 1 })
    const device = await connect({ clientId: 'c1', password: await sign({ sub: 'u1', acl }) })
    for (const topic of topics) await device.client.publishAsync(topic, '', { qos: 1 }).catch(() => {})
    await watcher.client.publishAsync('end', '', { qos: 1 })
    await expect.poll(() => topicsOf(watcher)).toContain('end')
    return topicsOf(watcher).slice(0, -1)
  }
  const allowAll = { acl: { rules: [{ allow: 'all', topics: ['#'] }] } }

  test('as an object, refuses what it does not list', async () => {
    const acl = { pub: ['d/${clientid}'], sub: ['s'], all: ['u/${username}/#'] }
    expect(await published(acl, ['d/c1', 'd/c2', 's', 'u/u1/x'], allowAll)).toEqual(['d/c1', 'u/u1/x'])
  })

  test('as a list, its first match decides, and no match falls through', async () => {
    const acl = [
      { permission: 'allow', action: 'publish', topic: 'a/open', qos: [1] },
      { permission: 'deny', action: 'all', topics: ['a/#'] },
    ]
    expect(await published(acl, ['a/open', 'a/shut', 'b'], allowAll)).toEqual(['a/open', 'b'])
    expect(await published(acl, ['a/open', 'a/shut', 'b'])).toEqual(['a/open'])
  })

  test('is read as the docs write it', async () => {
    const [object, list] = codeBlocks('docs/reference/auth.md').filter(({ language }) => language === 'json')
    for (const { code } of [object, list]) {
      expect(await published(JSON.parse(code), ['devices/c1/x', 'devices/c2/x'])).toEqual(['devices/c1/x'])
    }
  })

  test('refuses the client when it is malformed', async () => {
    const { codeFor } = await withSecret()
    const rule = { permission: 'allow', action: 'all', topic: 'a' }
    const flawed = [
      { permission: 'yes' },
      { topic: undefined },
      { topic: 'a/#/b' },
      { qos: [3] },
      { ipaddr: '10.0.0.0/8' },
    ]
    for (const acl of ['#', false, { pub: 'a' }, { publish: ['a'] }, ...flawed.map((flaw) => [{ ...rule, ...flaw }])]) {
      expect(await codeFor({ password: await sign({ sub: 'a', acl }) })).toBe(BAD_CREDENTIALS)
    }
  })
})

test('clients stay when a reload has them verified again while the key set is unreachable', async () => {
  const issuer = await httpService(() => 503)
  const { connect, reload } = await proxyWith({ auth: { jwt: { secret: SECRET } } })
  const { privateKey, publicKey } = ecPair()
  await reload({ auth: { jwt: { publicKey: 'key.pem' } } }, { 'key.pem': pem(publicKey) })
  const device = await connect({ password: await sign({ sub: 'a' }, privateKey, { alg: 'ES256' }) })
  await reload({ auth: { jwt: { jwks: issuer.url } } })
  await expect.poll(() => issuer.requests.length, { timeout: 5000 }).toBe(2)
  expect([device.code, await isAlive(device)]).toEqual([0, true])
})
