import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import net from 'node:net'
import { join } from 'node:path'
import { describe, expect, onTestFinished } from 'vitest'
import { startMosquitto } from '../../support/mosquitto.ts'
import { folderWith, needs, run } from '../../support/programs.ts'
import { BAD_CREDENTIALS, httpService, NOT_AUTHORIZED, passwordFile, proxyWith, SECRET, sign, test } from './rig.ts'

const files = { passwd: await passwordFile({ alice: 'wonder', 'a*': 'star' }) }
const alice = { username: 'alice', password: 'wonder' }

test('the first method that knows a client decides', async () => {
  const { url, requests } = await httpService(() => 204)
  const auth = { anonymous: true, passwordFile: 'passwd', jwt: { secret: SECRET }, http: { url } }
  const { codeFor } = await proxyWith({ auth }, { files })
  expect(await codeFor({})).toBe(0)
  expect(await codeFor({ username: 'alice', password: await sign({ sub: 'alice' }) })).toBe(BAD_CREDENTIALS)
  expect(await codeFor({ username: 'bob', password: await sign({ sub: 'bob' }) })).toBe(0)
  expect(await codeFor({ username: 'bob', password: await sign({ sub: 'bob', exp: 1 }) })).toBe(BAD_CREDENTIALS)
  expect(requests).toHaveLength(0)
  expect([await codeFor({ username: 'bob', password: 'not.a.token' }), requests.length]).toEqual([0, 1])
})

test('anonymous admits a client with no credentials, and none whose credentials fail', async () => {
  const { codeFor, accepted } = await proxyWith({ auth: { anonymous: true, passwordFile: 'passwd' } }, { files })
  expect(await codeFor({ protocolVersion: 4, username: '', password: '' })).toBe(0)
  expect([accepted[0].username, accepted[0].password]).toEqual([undefined, undefined])
  for (const credentials of [{ ...alice, password: 'x' }, { username: 'admin' }, { username: '', password: 'x' }]) {
    expect(await codeFor(credentials)).toBe(BAD_CREDENTIALS)
  }
})

test('an auth section with no method admits nobody', async () => {
  const { codeFor } = await proxyWith({ auth: {} })
  expect([await codeFor({}), await codeFor(alice)]).toEqual([BAD_CREDENTIALS, BAD_CREDENTIALS])
})

needs('mosquitto', 'openssl')('a certificate sets the username, and its subject the attributes', async () => {
  const cwd = folderWith()
  const read = (name) => readFileSync(join(cwd, name), 'utf8')
  const issue = async (name, subject, ...more) => {
    const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', `${name}.key`]
    await run('openssl', ['req', '-x509', ...key, '-out', `${name}.crt`, '-subj', subject, ...more], { cwd })
    return { cert: read(`${name}.crt`), key: read(`${name}.key`) }
  }
  const { cert: ca } = await issue('ca', '/CN=ca', '-addext', 'subjectAltName=IP:127.0.0.1')
  const device = (subject) => issue('device', subject, '-CA', 'ca.crt', '-CAkey', 'ca.key')
  const tls = { cert: join(cwd, 'ca.crt'), key: join(cwd, 'ca.key'), ca: join(cwd, 'ca.crt'), clientCert: 'optional' }
  const auth = { certificate: {}, passwordFile: 'passwd' }
  const config = { listeners: [{ url: 'mqtts://127.0.0.1:0', tls }], auth }
  const { connect, codeFor, accepted, reload } = await proxyWith(config, { files })

  const sensor = await connect({
    ca,
    ...(await device('/O=acme/OU=a/OU=b/CN=dev-1')),
    username: 'alice',
    password: 'x',
  })
  expect([accepted[0].username, accepted[0].attributes]).toEqual(['dev-1', { O: 'acme', OU: ['a', 'b'], CN: 'dev-1' }])
  expect(await codeFor({ ca, ...(await device('/CN=one/CN=two')) })).toBe(BAD_CREDENTIALS)
  expect(await codeFor({ ca, ...(await device('/O=nameless')), ...alice })).toBe(0)
  expect(await codeFor({ ca, username: 'dev-1' })).toBe(BAD_CREDENTIALS)
  await reload({ auth: { certificate: { username: 'O' } } })
  expect(await sensor.ended).toBe(NOT_AUTHORIZED)
})

test('a client may take only the ids in auth.clientId', async () => {
  const clientId = ['${username}', '${username}:*', 'guest-*']
  const { codeFor } = await proxyWith({ auth: { anonymous: true, passwordFile: 'passwd', clientId } }, { files })
  const codes = (who, ids) => Promise.all(ids.map((id) => codeFor({ ...who, clientId: id })))
  expect(await codes(alice, ['alice', 'alice:phone', 'alice2', ''])).toEqual([0, 0, NOT_AUTHORIZED, NOT_AUTHORIZED])
  expect(await codes({ username: 'a*', password: 'star' }, ['a*', 'alice'])).toEqual([0, NOT_AUTHORIZED])
  expect(await codes({}, ['guest-1', 'alice', ':x'])).toEqual([0, NOT_AUTHORIZED, NOT_AUTHORIZED])
  expect(await (await proxyWith({ auth: { anonymous: true, clientId: '' } })).codeFor({ clientId: '' })).toBe(0)
  await expect(proxyWith({ auth: { clientId: '${tenant}-*' } })).rejects.toThrow('${tenant} is not known yet')
})

describe('without auth', () => {
  const rule = (more) => ({ acl: { rules: [{ allow: 'all', topics: ['a'], ...more }] } })
  const aclFiles = { user: 'user a\ntopic a\n', name: 'pattern read d/%u\n', id: '# user a\npattern d/%c\n' }
  const onUsernames = [
    { tenants: {} },
    { tenants: { from: '${clientId}', exempt: ['backend'] } },
    rule({ topics: ['d/${username}'] }),
    rule({ when: { username: 'a' } }),
    rule({ when: { clientId: '${username}' } }),
    { acl: { file: 'user' } },
    { acl: { file: 'name' } },
  ]
  const broker = { url: 'embedded', username: 'proxy' }
  const scram = { username: 'a', properties: { authenticationMethod: 'SCRAM-SHA-1' } }
  const start = (config, hooks = []) => proxyWith(config, { files: aclFiles, hooks })

  test.for(onUsernames)('%j rules out broker.username and an Authentication Method', async (policy) => {
    await expect(start({ ...policy, broker })).rejects.toThrow(/mproxy.yaml:\d+:\d+ {2}with broker.username set/)
    const { codeFor, denials } = await start(policy)
    expect([await codeFor(scram), denials[0].by]).toEqual([0x8c, 'auth'])
  })

  test('and so it does for a listener’s own broker', async () => {
    await expect(start({ tenants: {}, listeners: [{ url: 'mqtt://127.0.0.1:0', broker }] })).rejects.toThrow('nobody')
  })

  test.for([{}, rule({ topics: ['d/${clientId}'] }), { acl: { file: 'id' } }])('%j does not', async (policy) => {
    expect(await (await start({ ...policy, broker })).codeFor({ username: 'a', protocolVersion: 4 })).toBe(0)
  })

  test('a reload that starts to enforce such a rule drops a client that named an Authentication Method', async () => {
    const connack = Buffer.from([0x20, 3, 0, 0, 0])
    const lenient = net.createServer((socket) => socket.on('error', () => {}).once('data', () => socket.write(connack)))
    await once(lenient.listen(0, '127.0.0.1'), 'listening')
    onTestFinished(() => void lenient.close())
    const { acl } = rule({ when: { username: 'a' } })
    const config = { broker: { url: `mqtt://127.0.0.1:${lenient.address().port}` }, acl: { ...acl, mode: 'shadow' } }
    const { connect, reload } = await start(config)
    const device = await connect(scram)
    await reload({ acl })
    expect([device.code, await device.ended]).toEqual([0, NOT_AUTHORIZED])
  })

  test('an authConnect hook vouches for usernames', async () => {
    const { codeFor } = await start({ tenants: {}, broker }, [{ authConnect: () => true }])
    expect(await codeFor({ username: 'a', protocolVersion: 4 })).toBe(0)
  })

  test('the broker decides', async () => {
    const { url } = await startMosquitto({ settings: ['password_file passwd'], files })
    const { codeFor } = await start({ tenants: {}, broker: { url } })
    expect([await codeFor(alice), await codeFor({ ...alice, password: 'x' })]).toEqual([0, NOT_AUTHORIZED])
  })
})
