import { importJWK } from 'jose'
import { pino } from 'pino'
import { expect, vi } from 'vitest'
import { parse } from 'yaml'
import { loadConfig } from '../../../src/config/load.ts'
import { JwtMethod } from '../../../src/policy/auth/jwt.ts'
import { certificateAuthority } from '../../support/certificates.ts'
import { codeBlocks } from '../../support/docs.ts'
import { needs, run } from '../../support/programs.ts'
import { signingKey, startIssuer } from './issuer.ts'
import { BAD_CREDENTIALS, httpService, isAlive, NOT_AUTHORIZED, proxyWith, sign, test, UNAVAILABLE } from './rig.ts'

const signWith = async (key, claims) => sign({ sub: 'a', ...claims }, await importJWK(key), { alg: 'ES256' })
const publicHalf = ({ d, ...key }) => key
const eventually = (value) => expect.poll(value, { timeout: 15_000, interval: 200 })

needs(
  'mosquitto',
  'mosquitto_pub',
  'curl',
)('the guide works as written', async () => {
  const issuer = await startIssuer()
  const blocks = codeBlocks('docs/guides/identity-provider.md')
  const local = ({ code }) => code.replaceAll('http://127.0.0.1:9000', issuer.url)
  const { auth, acl } = parse(local(blocks.find(({ info }) => info === 'mproxy.yaml')))
  const { url, folder, accepted } = await proxyWith({ auth, acl })
  const script = blocks.filter(({ language }) => language === 'console').map(local)
  for (const [, command, output] of script.join('').matchAll(/^\$ (.*)\n((?:(?!\$).*\n)*)/gm)) {
    const typed = command.replace('-p 1883', `-p ${new URL(url).port}`)
    const { stdout, stderr } = await run('sh', ['-c', typed], { cwd: folder })
    expect(stdout + stderr, command).toBe(output)
  }
  expect(accepted).toHaveLength(2)
  expect(accepted[0].attributes).toMatchObject(JSON.parse(local(blocks[0])))
})

test('discovery sets the issuer, with or without a final slash', async () => {
  const key = signingKey('k')
  const issuer = await startIssuer({ keys: [key] })
  const { codeFor } = await proxyWith({ auth: { jwt: { discovery: `${issuer.url}/` } } })
  expect(await codeFor({ password: await issuer.token() })).toBe(0)
  expect(await codeFor({ password: await signWith(key, { iss: issuer.url }) })).toBe(0)
  expect(await codeFor({ password: await signWith(key, { iss: 'https://other.example' }) })).toBe(BAD_CREDENTIALS)
  expect(await codeFor({ password: await signWith(key, {}) })).toBe(BAD_CREDENTIALS)
})

test('an issuer of another name has to be named, and may insist on Accept and User-Agent', async () => {
  const key = signingKey('k')
  const iss = 'https://cluster.example'
  const service = await httpService(({ url, headers }) => {
    if (url !== '/keys') return { issuer: iss, jwks_uri: `${service.url}/keys` }
    const isWelcome = headers['user-agent'] && headers.accept.includes('application/jwk-set+json')
    return isWelcome ? { keys: [publicHalf(key)] } : 406
  })
  const { codeFor, denials, reload } = await proxyWith({ auth: { jwt: { discovery: service.url } } })
  const password = await signWith(key, { iss })
  expect(await codeFor({ password })).toBe(UNAVAILABLE)
  expect(denials[0].detail).toContain(`"${iss}"; if that is right, put it in auth.jwt.issuer`)
  await reload({ auth: { jwt: { discovery: service.url, issuer: iss } } })
  expect(await codeFor({ password })).toBe(0)
})

test('the issuer’s TLS is verified against ca, which a reload replaces', async () => {
  const ca = certificateAuthority()
  const issuer = await startIssuer({ tls: { ...ca.issue('issuer'), ca: ca.cert } })
  const auth = { jwt: { discovery: issuer.url, ca: 'ca.crt' } }
  const { codeFor, reload } = await proxyWith({ auth }, { files: { 'ca.crt': certificateAuthority('Other').cert } })
  const password = await issuer.token()
  expect(await codeFor({ password })).toBe(UNAVAILABLE)
  await reload({}, { 'ca.crt': ca.cert })
  await eventually(() => codeFor({ password })).toBe(0)
  await expect(proxyWith({ auth }, { files: { 'ca.crt': 'text' } })).rejects.toThrow('holds no PEM certificate')
})

test('the proxy starts while the issuer is down, and a later outage throws nobody out', async () => {
  const issuer = await startIssuer()
  issuer.state = 'down'
  const { codeFor, connect, reload } = await proxyWith({ auth: { jwt: { discovery: issuer.url } } })
  const password = await issuer.token()
  expect(await codeFor({ password })).toBe(UNAVAILABLE)
  issuer.state = 'up'
  await eventually(() => codeFor({ password })).toBe(0)

  const device = await connect({ password })
  issuer.state = 'down'
  await reload()
  expect(await codeFor({ password: await signWith(signingKey('new'), {}) })).toBe(UNAVAILABLE)
  expect(await codeFor({ password })).toBe(0)
  expect(await isAlive(device)).toBe(true)
})

test('logins wait for a slow issuer, and share one request', async () => {
  const issuer = await startIssuer()
  issuer.state = 'slow'
  const { codeFor } = await proxyWith({ auth: { jwt: { discovery: issuer.url } } })
  const password = await issuer.token()
  const logins = Promise.all([codeFor({ password }), codeFor({ password })])
  await eventually(() => issuer.held.length).toBe(1)
  issuer.state = 'up'
  issuer.held[0]()
  expect(await logins).toEqual([0, 0])
})

test('a new key works at once, and a withdrawn one disconnects its clients', async () => {
  const [first, second] = [signingKey('first'), signingKey('second')]
  const issuer = await startIssuer({ keys: [first] })
  const { connect, reload } = await proxyWith({ auth: { jwt: { discovery: issuer.url } } })
  const old = await connect({ password: await issuer.token() })
  issuer.useKeys([second, first])
  const fresh = await connect({ password: await issuer.token() })
  expect([fresh.code, await isAlive(old)]).toEqual([0, true])
  issuer.useKeys([second])
  await reload()
  expect(await old.ended).toBe(NOT_AUTHORIZED)
  expect(await isAlive(fresh)).toBe(true)
})

test('the log has one line for an outage, and one for its end', async ({ onTestFinished }) => {
  const issuer = await startIssuer()
  const lines = []
  const log = pino({}, { write: (line) => lines.push(JSON.parse(line).msg) })
  const loaded = loadConfig({ values: { auth: { jwt: { discovery: issuer.url } } } })
  const method = new JwtMethod(loaded.config.auth.jwt, loaded, () => {}, undefined, log)
  const credentials = { id: 'a', password: await issuer.token(), peer: {} }
  vi.useFakeTimers({ toFake: ['performance'] })
  onTestFinished(() => void vi.useRealTimers())
  for (const state of ['down', 'down', 'down', 'up', 'up']) {
    issuer.state = state
    expect((await method.verify(credentials)).code).toBe(state === 'down' ? 'unavailable' : undefined)
    vi.advanceTimersByTime(2000)
  }
  expect(lines).toEqual(['the token issuer is unavailable', 'the token issuer is available again'])
})
