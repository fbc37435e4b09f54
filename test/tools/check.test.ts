import { dirname } from 'node:path'
import { describe, expect, test } from 'vitest'
import { checkConfig } from '../../src/tools/check/index.ts'
import { configFile } from '../policy/acl/support.ts'
import { scriptedBroker } from '../support/endpoint.ts'
import { ROOT, run, runCommand } from '../support/programs.ts'

const BROKER = { url: 'embedded' }
const JWT = { secret: 's'.repeat(32) }
const AUTH = { jwt: JWT, clientId: '${username}' }
const ALLOW = { allow: 'all', topics: 'ok' }
const AUTH_HOOK = { 'h.mjs': 'export default { authConnect() {} }' }

const check = (config, files?) => checkConfig({ file: configFile({ broker: BROKER, ...config }, files), env: {} })
const warningsOf = async (config, files?) =>
  (await check(config, files)).warnings.map(({ code, message }) => `${code}: ${message}`)
const withRules = (...rules) => ({ auth: AUTH, acl: { rules: [ALLOW, ...rules] } })
const withFile = (text) => [{ auth: AUTH, acl: { rules: [ALLOW], file: 'a.acl' } }, { 'a.acl': text }]

describe('it warns of', () => {
  test.each([
    [
      'an allow inside a deny',
      /dead-rule.*"a\/\$\{username\}".*denies all/,
      withRules({ allow: 'publish', topics: 'a/${username}' }, { deny: 'all', topics: 'a/+' }),
    ],
    [
      'an allow for clients that a deny is for',
      /dead-rule/,
      withRules(
        { allow: 'all', topics: 'a', when: { username: 'dev-1*', address: '10.1.0.0/16' } },
        { deny: 'all', topics: '#', when: { username: 'dev-*', address: '10.0.0.0/8' } },
      ),
    ],
    ['a rule for $share', /dead-rule.*write "a"/, withRules({ deny: 'all', topics: '$share/g/a' })],
    ['retain on a subscription', /dead-rule.*retain/, withRules({ deny: 'subscribe', topics: 'a', retain: true })],
    ['a tenant without tenants', /dead-rule.*no tenants section/, withRules({ allow: 'all', topics: '${tenant}/#' })],
    [
      'a tenant that cannot be',
      /dead-rule.*no valid tenant/,
      { ...withRules({ ...ALLOW, when: { tenant: 'a.b' } }), tenants: {} },
    ],
    [
      'attributes from nowhere',
      /dead-rule.*no client has attributes/,
      { acl: { rules: [{ ...ALLOW, when: { attributes: { a: 1 } } }] } },
    ],
    ['lines for anonymous clients', /dead-rule.*no username/, ...withFile('topic a')],
    ['a line under its user’s deny', /dead-rule.*a.acl:3 denies/, ...withFile('user u\ntopic read a\ntopic deny #')],
    ['a write to $SYS', /dead-rule.*\$SYS/, ...withFile('pattern write $SYS/a')],
    ['%c on a topic line', /literal-text.*pattern line/, ...withFile('user u\ntopic read a/%c')],
    ['an access word as a filter', /literal-text.*no filter/, ...withFile('user u\ntopic read')],
    ['%c in a rule', /literal-text/, withRules({ deny: 'all', topics: 'a/%c' })],
    ['* in a topic', /literal-text.*no wildcard/, withRules({ deny: 'all', topics: 'a/*' })],
    [
      'the tenant prefix in a rule',
      /literal-text.*prefix/,
      { ...withRules({ allow: 'all', topics: 'tenants/${tenant}/#' }), tenants: {} },
    ],
    ['an id that is used twice', /duplicate-id/, withRules({ ...ALLOW, id: 'x' }, { ...ALLOW, id: 'x' })],
    ['a section that allows nothing', /nothing-allowed/, { acl: {} }],
    ['shadow mode', /shadow-mode/, { acl: { mode: 'shadow', rules: [ALLOW] } }],
    ['${clientId} with free ids', /unbound-client-id/, { acl: { rules: [{ allow: 'all', topics: '${clientId}' }] } }],
    [
      '%c with ids that a * leaves free',
      /unbound-client-id/,
      { auth: { jwt: JWT, clientId: 'dev-*' }, acl: { file: 'a.acl' } },
      { 'a.acl': 'pattern %c' },
    ],
    [
      'an exemption by a free id',
      /unbound-client-id/,
      { auth: { jwt: JWT }, tenants: { exempt: [{ clientId: 'backend' }] } },
    ],
    ['a * after a variable in auth', /star-after-variable/, { auth: { jwt: JWT, clientId: '${username}*' } }],
    [
      'a * after a variable in a rule',
      /star-after-variable/,
      withRules({ ...ALLOW, when: { clientId: '${username}*' } }),
    ],
    [
      'usernames in rules that nobody verifies',
      /unverified-username.*nobody/,
      { acl: { rules: [{ ...ALLOW, when: { username: 'a' } }] } },
    ],
    [
      'tenants that only the broker verifies',
      /unverified-username.*unless the broker/,
      { broker: { url: 'mqtt://127.0.0.1:1' }, tenants: {} },
    ],
    [
      'an exempt name that an issuer could hand out',
      /claimable-exemption.*"backend"/,
      { auth: AUTH, tenants: { from: '${attributes.org}', exempt: ['backend'] } },
    ],
    [
      'a test whose client cannot connect',
      /vacuous-test/,
      { auth: AUTH, tenants: {}, acl: { tests: [{ publish: 'a', expect: 'deny' }] } },
    ],
    [
      'a misspelt schema keyword',
      /doubtful-schema/,
      { schemas: [{ topic: 'a', schema: 's.json' }] },
      { 's.json': '{"tpye":1}' },
    ],
    [
      'an exemption that fits tenants',
      /claimable-exemption.*"backend\*"/,
      { auth: { anonymous: true }, tenants: { match: '@(.+)$', exempt: ['backend*'] } },
    ],
    ['tenants that share topics', /shared-topics/, { auth: { anonymous: true }, tenants: { prefix: '' } }],
    ['one tenant for all', /shared-topics.*no variable/, { auth: { anonymous: true }, tenants: { from: 'org' } }],
    [
      'a tenant that nobody has',
      /idle-setting.*attributes/,
      { auth: { anonymous: true }, tenants: { from: '${attributes.org}' } },
    ],
    ['a tenant limit without tenants', /idle-setting/, { limits: { tenant: { connections: 1 } } }],
    ['a short secret', /weak-credentials.*32 bytes/, { auth: { jwt: { secret: 'abc' } } }],
    [
      'a service that gets no password',
      /weak-credentials/,
      { auth: { http: { url: 'http://127.0.0.1/', body: { u: '${username}' } } } },
    ],
    [
      'a * in a schema’s topic',
      /literal-text/,
      { schemas: [{ topic: 'd/*/t', schema: 's.json' }] },
      { 's.json': '{"type":"object"}' },
    ],
    [
      'the prefix in a schema’s topic',
      /literal-text.*prefix/,
      { auth: AUTH, tenants: {}, schemas: [{ topic: 'tenants/+/t', schema: 's.json' }] },
      { 's.json': '{"type":"object"}' },
    ],
    ['a config without a policy', /no-policy/, {}],
    ['a config without a broker', /no-broker/, { broker: undefined }],
  ])('%s', async (_, warning, config, files = {}) => {
    expect(await warningsOf(config, files)).toEqual([expect.stringMatching(warning)])
  })
})

describe('it has nothing to say of', () => {
  const allow = { allow: 'all', topics: 'a/${clientId}/#', when: { username: 'dev-*' } }
  test.each([
    ['a narrower deny', withRules(allow, { deny: 'all', topics: 'a/+/x' }, { deny: 'all', topics: 'a/${username}/#' })],
    [
      'a deny of one action, or one QoS',
      withRules(allow, { deny: 'publish', topics: 'a/#' }, { deny: 'all', topics: 'a/#', qos: 2 }),
    ],
    ['a deny for fewer clients', withRules(allow, { deny: 'all', topics: '#', when: { username: 'dev-1*' } })],
    ['a user’s grant under a pattern’s deny', ...withFile('pattern deny a\nuser u\ntopic a')],
    [
      'a rule that ties the id itself',
      { auth: { jwt: JWT }, acl: { rules: [{ ...allow, when: { clientId: '${username}:*' } }] } },
    ],
    [
      'an identity that a hook vouches for',
      { hooks: ['./h.mjs'], acl: { rules: [allow, { ...ALLOW, topics: '${tenant}' }] } },
      AUTH_HOOK,
    ],
    [
      'an exemption that needs an address',
      { auth: AUTH, tenants: { exempt: [{ username: 'backend', address: '10.0.0.1' }] } },
    ],
  ])('%s', async (_, config, files = {}) => {
    expect(await warningsOf(config, files)).toEqual([])
  })
})

test.each([
  ['a password file', { auth: { passwordFile: 'bad' } }, /bad:1/],
  ['an ACL file', { acl: { file: 'bad' } }, /bad:1/],
  ['a schema', { schemas: [{ topic: 'a', schema: 'bad' }] }, /bad:1/],
  ['a certificate', { listeners: [{ url: 'mqtts://127.0.0.1:0', tls: { cert: 'bad', key: 'bad' } }] }, /bad/],
  ['a hook', { hooks: ['./h.mjs'] }, /authPublish/],
  ['lent credentials', { broker: { url: 'mqtt://127.0.0.1:1', username: 'proxy' }, tenants: {} }, /nobody verifies/],
  ['a test', { acl: { tests: [{ publish: 'a/#', expect: 'deny' }] } }, /acl.tests\[0\].*wildcard/],
  ['a test of two things', { acl: { tests: [{ publish: 'a', receive: 'a', expect: 'deny' }] } }, /exactly one/],
])('it finds the error in %s', async (_, config, message) => {
  await expect(check(config, { bad: 'nonsense', 'h.mjs': 'export default { AuthPublish() {} }' })).rejects.toThrow(
    message,
  )
})

test('tests judge what the rules would do, with the tenant that the proxy derives', async () => {
  const tests = [
    { username: 'acme', publish: 'of/acme', expect: 'allow' },
    { username: 'acme', subscribe: 'of/+', expect: 'deny' },
    { username: 'acme', tenant: 'other', receive: 'of/acme', expect: 'allow' },
  ]
  const report = await check({
    tenants: {},
    acl: { mode: 'shadow', rules: [{ allow: 'all', topics: 'of/${tenant}' }], tests },
  })
  expect(report.tests.map(({ passed }) => passed)).toEqual([true, true, false])
})

describe('the command', () => {
  const command = (config, files, ...flags) =>
    runCommand(['check', ...flags], { cwd: dirname(configFile(config, files)) })

  test('binds and dials nothing, and ends whatever a hook prints or leaves running', async () => {
    const taken = await scriptedBroker()
    const hook = `export default async (_, { proxy }) => {
      console.log('starting'); setInterval(() => {}, 1000); await proxy.publish('a', 'b'); return { onConnect() {} }
    }`
    const broker = await scriptedBroker()
    const config = { listeners: [{ url: taken.url }], broker: { url: broker.url }, hooks: ['./h.mjs'] }
    const { status, stdout } = await command(config, { 'h.mjs': hook }, '--json')
    expect([status, JSON.parse(stdout), [...taken.connections, ...broker.connections]]).toEqual([
      0,
      { ok: true, errors: [], warnings: [], tests: [] },
      [],
    ])
  })

  test('exits with 1 for a failed test, and names its line', async () => {
    const { status, stdout } = await command('acl:\n  tests:\n    - { publish: a, expect: allow }\n', {})
    expect(stdout).toContain('mproxy.yaml:3:7  test failed: expected allow, but publish a is denied: no rule allows it')
    expect(status).toBe(1)
  })

  test('exits with 2 for an error, which --json gives too', async () => {
    const { status, stdout, stderr } = await command('acl:\n  rule: []\n', {}, '--json')
    expect(JSON.parse(stdout)).toMatchObject({
      ok: false,
      errors: [{ line: 2, message: expect.stringContaining('"rules"') }],
    })
    expect([status, stderr]).toEqual([2, expect.stringContaining('mproxy.yaml:2:3')])
  })
})

test.runIf(process.platform === 'linux')('a config from a pipe is judged by what the pipe gave', async () => {
  const piped = `echo 'limit: 3' | "${process.execPath}" dist/cmd/mproxy.js check -c /dev/stdin`
  expect(await run('sh', ['-c', piped], { cwd: ROOT })).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('"limit"'),
  })
})
