import { expect, test } from 'vitest'
import { loadConfig } from '../../../src/config/load.ts'
import { parseGrants, SUPERUSER } from '../../../src/policy/auth/grants.ts'
import { HttpService } from '../../../src/policy/auth/http.ts'
import { accessList, someone } from '../acl/support.ts'
import { httpService, proxyWith, test as withMosquitto } from './rig.ts'

const FORM = 'application/x-www-form-urlencoded'
const ann = { id: 'c1', username: 'ann', password: 'secret', peer: { address: '127.0.0.1' } }
const raw =
  (status, text, type = 'text/plain') =>
  (_, response) =>
    void response.writeHead(status, { 'content-type': type }).end(text)

async function method(answer, settings = () => ({})) {
  const { url, requests } = await httpService(answer)
  const loaded = loadConfig({ values: { auth: { http: { url: `${url}/user`, ...settings(url) } } } })
  const service = new HttpService(loaded.config.auth.http, loaded)
  return { requests, verify: (caller?) => service.verify(ann, caller) }
}

const emqx = async (fields) => (await method(() => ({ result: 'allow', ...fields }))).verify()

test.for([
  ['status', undefined, 201, 'anything', undefined],
  ['status', undefined, 401, '', 'bad-credentials'],
  ['status', undefined, 302, '', 'unavailable'],
  ['go-auth', 'status', 200, 'welcome', undefined],
  ['go-auth', 'status', 403, 'ok', 'bad-credentials'],
  ['go-auth', 'status', 500, '', 'unavailable'],
  ['go-auth', 'json', 200, '{"Ok":true,"Error":""}', undefined],
  ['go-auth', 'json', 200, '{"ok":"true"}', 'bad-credentials'],
  ['go-auth', 'json', 200, '{}', 'bad-credentials'],
  ['go-auth', 'json', 200, 'ok', 'unavailable'],
  ['go-auth', 'text', 200, 'ok', undefined],
  ['go-auth', 'text', 200, '', 'bad-credentials'],
  ['go-auth', undefined, 200, '', undefined],
  ['go-auth', undefined, 200, 'OK', undefined],
  ['go-auth', undefined, 200, '{"ok":true}', undefined],
  ['go-auth', undefined, 200, '{"ok":false}', 'bad-credentials'],
  ['go-auth', undefined, 200, 'wrong password', 'bad-credentials'],
])('%s with response %s reads %i %j as %s', async ([dialect, response, status, text, code]) => {
  const { verify } = await method(raw(status, text), () => ({ dialect, response }))
  expect((await verify()).code).toBe(code)
})

test('go-auth posts a form, and asks its superuser URL about an admitted user only', async () => {
  const statuses = [401, 200, 500, 200, 403, 200, 200]
  const settings = (url) => ({ dialect: 'go-auth', params: 'form', superuser: `${url}/super` })
  const { verify, requests } = await method(() => statuses.shift(), settings)
  expect([(await verify()).code, (await verify()).code]).toEqual(['bad-credentials', 'unavailable'])
  expect([await verify(), await verify()]).toEqual([{ username: 'ann' }, { username: 'ann', grants: [SUPERUSER] }])
  expect(requests.slice(1, 3)).toMatchObject([
    {
      url: '/user',
      body: 'username=ann&password=secret&clientid=c1',
      headers: { 'content-type': FORM, 'user-agent': 'mproxy' },
    },
    { url: '/super', body: 'username=ann' },
  ])
})

test('a check in the background goes past the cache, and renews it', async () => {
  const statuses = [204, 403, 204]
  const { verify, requests } = await method(
    () => statuses.shift(),
    () => ({ cache: '1m' }),
  )
  const codes = []
  for (const background of [false, false, true, false, true, false]) codes.push((await verify({ background })).code)
  expect(codes).toEqual([undefined, undefined, 'bad-credentials', 'bad-credentials', undefined, undefined])
  expect(requests).toHaveLength(3)
})

test('is_superuser is read as EMQX reads it', async () => {
  for (const is_superuser of [true, 'true', '1', 1, 2])
    expect((await emqx({ is_superuser })).grants).toEqual([SUPERUSER])
  for (const is_superuser of [false, 'false', '0', 0, '', null, 'yes'])
    expect(await emqx({ is_superuser })).toEqual({ username: 'ann' })
})

test('an EMQX service may answer with a form', async () => {
  const { verify } = await method(
    raw(200, 'result=allow&is_superuser=true&expire_at=4000000000', `${FORM}; charset=utf-8`),
  )
  expect(await verify()).toEqual({ username: 'ann', grants: [SUPERUSER], expiresAt: 4e12 })
})

test('an expire_at in milliseconds is refused with its cause', async () => {
  expect((await emqx({ expire_at: Date.now() + 60_000 })).detail).toContain('milliseconds')
})

test.for([
  [
    { qos: '0,1', retain: 'all' },
    { qos: [0, 1], retain: undefined },
  ],
  [
    { qos: ['2', 1], retain: 0 },
    { qos: [2, 1], retain: false },
  ],
  [
    { qos: 0, retain: 'true' },
    { qos: [0], retain: true },
  ],
  [
    { qos: null, retain: '1' },
    { qos: undefined, retain: true },
  ],
  [{ qos: '0,3' }, undefined],
  [{ qos: [] }, undefined],
  [{ retain: 'maybe' }, undefined],
])('a rule with %j is narrowed to %j', ([written, read]) => {
  const rule = { permission: 'allow', action: 'all' }
  expect(parseGrants([{ ...rule, topic: 'a', ...written }]).grants).toEqual(
    read && [{ ...rule, topics: ['a'], ...read }],
  )
})

test('${client_attrs.NAME} is filled in, and an unusable one voids an allow and widens a deny', async () => {
  const acl = [
    { permission: 'deny', action: 'all', topic: 'n/${client_attrs.bad}/key' },
    { permission: 'allow', action: 'all', topics: ['${client_attrs.site}/#', 's/${client_attrs.bad}'] },
  ]
  for (const bad of ['#', 'a/b', '${username}', undefined]) {
    const { grants } = await emqx({ acl, client_attrs: { site: 'n', bad } })
    const may = (topic) => accessList({}).decide(someone({ username: 'ann', grants }), 'publish', topic).allowed
    expect(['n/a', 'n/a/key', 's/ann', 's/a/b'].map(may)).toEqual([true, false, false, false])
  }
})

withMosquitto('clientid_override replaces the id, unless it is empty', async () => {
  const ids = ['fixed', '', 'a\0b']
  const { url } = await httpService(() => ({ result: 'allow', clientid_override: ids.shift() }))
  const { codeFor, accepted } = await proxyWith({ auth: { http: { url } } })
  const login = () => codeFor({ clientId: 'own', username: 'ann' })
  expect([await login(), await login(), await login()]).toEqual([0, 0, 0x88])
  expect(accepted.map(({ id }) => id)).toEqual(['fixed', 'own'])
})

test('an empty list stands for no client_attrs, and any other list is malformed', async () => {
  expect(await emqx({ client_attrs: [] })).toEqual({ username: 'ann' })
  expect((await emqx({ client_attrs: ['a'] })).code).toBe('unavailable')
})

test.for(['subscribe', 'all'])('a deny of %s with retain refuses subscriptions, as in EMQX', async (action) => {
  const acl = [
    { permission: 'deny', action, topic: 'secret/#', retain: false },
    { permission: 'allow', action: 'all', topic: '#' },
  ]
  const client = someone({ grants: (await emqx({ acl })).grants })
  const may = (...request) => accessList(undefined).decide(client, ...request).allowed
  expect([may('subscribe', 'secret/a'), may('receive', 'secret/a')]).toEqual([false, false])
  expect([may('publish', 'secret/a'), may('publish', 'secret/a', 0, true)]).toEqual([action === 'subscribe', true])
})
