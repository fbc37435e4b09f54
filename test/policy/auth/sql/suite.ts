// One suite, run against each kind of database.
import { createHash } from 'node:crypto'
import mqtt from 'mqtt'
import { afterAll, expect, onTestFinished, vi } from 'vitest'
import { parse, stringify } from 'yaml'
import { loadConfig } from '../../../../src/config/load.ts'
import { hashPassword, matchesHash } from '../../../../src/policy/auth/password-hash.ts'
import { Explainer } from '../../../../src/policy/explain/index.ts'
import { checkConfig } from '../../../../src/tools/check/index.ts'
import { certificateAuthority } from '../../../support/certificates.ts'
import { DATABASE_PASSWORD, programsOf, startDatabase } from '../../../support/databases.ts'
import { codeBlocks } from '../../../support/docs.ts'
import { findProgram, folderWith, freePort, needs } from '../../../support/programs.ts'
import { runningCommand } from '../../../support/proxy.ts'
import {
  BAD_CREDENTIALS,
  connect,
  httpService,
  isAlive,
  NOT_AUTHORIZED,
  passwordFile,
  proxyWith,
  UNAVAILABLE,
} from '../rig.ts'

vi.mock('../../../../src/policy/auth/password-hash.ts', { spy: true })

const sha256 = (text) => createHash('sha256').update(text).digest('hex')
const alice = { username: 'alice', password: 'a' }
const bob = { username: 'bob', password: 'b' }

const TABLES = `
  DROP TABLE IF EXISTS mqtt_user, mqtt_acl, test_user, test_acl;
  CREATE TABLE mqtt_user (id serial, username varchar(100), password_hash varchar(200), salt varchar(40),
    is_superuser boolean DEFAULT false, enabled boolean DEFAULT true, org varchar(20), expire_at bigint);
  CREATE TABLE mqtt_acl (id serial, username varchar(100), permission varchar(9), action varchar(9), topic varchar(99),
    qos smallint, retain smallint);
  CREATE TABLE test_acl (username varchar(100), topic varchar(200), rw int);
  INSERT INTO mqtt_user (username, password_hash, salt, org)
    VALUES ('alice', '${sha256('a-salt')}', '-salt', 'acme'), ('bob', '${sha256('b')}', NULL, NULL)`
const USER =
  "SELECT password_hash, salt, is_superuser, expire_at, org FROM mqtt_user WHERE username = '${username}' AND enabled"
const GRANTS = 'SELECT permission, action, topic, qos, retain FROM mqtt_acl WHERE username = ${username} ORDER BY id'

const mayPublish = ({ client }, topic, options = {}) =>
  client.publishAsync(topic, '', { qos: 1, ...options }).then(
    () => true,
    () => false,
  )
const maySubscribe = ({ client }, filter) =>
  client.subscribeAsync(filter).then(
    () => true,
    () => false,
  )

export function testDatabase(kind) {
  const test = needs('mosquitto', 'openssl', ...programsOf(kind))
  let starting: Promise<unknown> | undefined
  afterAll(async () => (await starting)?.remove())

  async function start() {
    const ca = certificateAuthority()
    const tls = ca.issue('database', { names: 'IP:127.0.0.1' })
    return { ca: ca.cert, ...(await startDatabase(kind, { port: await freePort(), findProgram, tls })) }
  }

  async function freshDatabase() {
    starting ??= start()
    const db = await starting
    await db.sql(TABLES)
    return { db, base: { url: db.url, user: USER, hash: { algorithm: 'sha256', salt: 'suffix' } } }
  }

  async function setUp(sql = {}, others = {}, options = {}) {
    const { db, base } = await freshDatabase()
    const auth = { sql: { ...base, ...sql }, ...others }
    const rig = await proxyWith({ auth }, options)
    return {
      ...rig,
      db,
      change: (changes, files) => rig.reload({ auth: { ...auth, sql: { ...auth.sql, ...changes } } }, files),
      refusalOf: async (login) => [await rig.codeFor(login), rig.denials.at(-1)?.rule, rig.denials.at(-1)?.detail],
    }
  }

  async function lockUsers(db) {
    const session = await db.session()
    await session.query(kind === 'mysql' ? 'LOCK TABLES mqtt_user WRITE' : 'BEGIN; LOCK TABLE mqtt_user')
    let ending: Promise<void> | undefined
    const unlock = () => {
      ending ??= session.end()
      return ending
    }
    onTestFinished(unlock)
    return unlock
  }

  test('a row admits its user, and its other columns are attributes', async () => {
    const { codeFor, refusalOf, accepted } = await setUp()
    expect([await codeFor(alice), await codeFor(bob)]).toEqual([0, 0])
    expect(accepted.map(({ username, attributes }) => [username, attributes])).toEqual([
      ['alice', { org: 'acme' }],
      ['bob', {}],
    ])
    expect(await refusalOf({ ...alice, password: 'b' })).toEqual([BAD_CREDENTIALS, 'sql', 'wrong password'])
    expect(await refusalOf({ username: 'alice' })).toEqual([BAD_CREDENTIALS, 'sql', 'wrong password'])
  })

  test('a name is only ever data, and must be spelt as the row has it', async () => {
    const { db, codeFor, refusalOf } = await setUp()
    for (const username of ['ALICE', 'alice ', 'alicé', "alice' -- ", "' OR ''='", 'alice\\', '${username}', '😀']) {
      expect(await refusalOf({ ...alice, username })).toEqual([BAD_CREDENTIALS, 'sql', 'auth.sql.user gave no row'])
    }
    await db.sql("UPDATE mqtt_user SET username = 'o''zoë' WHERE username = 'alice'")
    expect(await codeFor({ ...alice, username: "o'zoë" })).toBe(0)
  })

  test('a username column names the client, and without ${username} nothing else does', async () => {
    const user = 'SELECT username, password_hash, salt FROM mqtt_user WHERE id = ${username}'
    const { codeFor, change, accepted } = await setUp({ user })
    expect([await codeFor({ ...alice, username: '01' }), await codeFor(alice)]).toEqual([0, BAD_CREDENTIALS])
    await change({ user: "SELECT password_hash, salt FROM mqtt_user WHERE CONCAT('<', org, '>') = '<${clientid}>'" })
    expect(await codeFor({ ...alice, username: 'admin', clientId: 'acme' })).toBe(0)
    expect(accepted.map(({ username }) => username)).toEqual(['alice', undefined])
  })

  test('a row that cannot be used is refused with its cause', async () => {
    const { db, codeFor, refusalOf } = await setUp()
    const after = async (change) => {
      await db.sql(`UPDATE mqtt_user SET ${change} WHERE id = 1`)
      return (await refusalOf(alice))[2]
    }
    expect(await after('expire_at = 1000')).toBe('the row’s expire_at has passed')
    expect(await after(`expire_at = ${Date.now()}`)).toBe('expire_at is in milliseconds, not seconds')
    expect(await after('expire_at = NULL, password_hash = NULL')).toBe('the row’s password_hash is missing')
    expect(await after(`password_hash = '$2b$20$${'a'.repeat(53)}'`)).toContain('bcrypt cost of 20')
    await after(`password_hash = '${await hashPassword(Buffer.from('a'), 'bcrypt')}'`)
    expect(await codeFor(alice)).toBe(0)
    await db.sql("UPDATE mqtt_user SET username = 'alice'")
    expect((await refusalOf(alice))[2]).toBe('auth.sql.user gave more than one row')
  })

  test('an unknown user costs a row’s hash, and a recheck costs none', async () => {
    const { db, connect, codeFor } = await setUp({ grants: GRANTS }, { recheck: '20ms' })
    const hash = await hashPassword(Buffer.from('a'))
    await db.sql(`UPDATE mqtt_user SET password_hash = '${hash}'`)
    vi.mocked(matchesHash).mockClear()
    const device = await connect(alice)
    expect(await codeFor({ ...alice, username: 'nobody' })).toBe(BAD_CREDENTIALS)
    await db.sql("INSERT INTO mqtt_acl (username, permission, action, topic) VALUES ('alice', 'allow', 'all', 'x')")
    await expect.poll(() => mayPublish(device, 'x')).toBe(true)
    expect(vi.mocked(matchesHash).mock.calls.map(([, used]) => used)).toEqual([hash, hash])
  })

  test('a device that hangs up while the database is slow gets in when it comes back', async () => {
    const { db, url, codeFor, live } = await setUp()
    const unlock = await lockUsers(db)
    const impatient = mqtt.connect(url, { ...alice, reconnectPeriod: 0 })
    await expect.poll(db.connections).toHaveLength(1)
    await impatient.endAsync(true)
    const again = codeFor(alice)
    await unlock()
    expect(await again).toBe(0)
    await expect.poll(live).toBe(1)
  })

  test('a time without a zone is UTC', async () => {
    const time = `CAST('2100-01-02 03:04:05' AS ${kind === 'mysql' ? 'DATETIME' : 'timestamp'})`
    const { codeFor, accepted } = await setUp({ user: USER.replace('expire_at', `${time} AS expire_at`) })
    await codeFor(alice)
    expect(accepted[0].expiresAt).toEqual(new Date('2100-01-02T03:04:05Z'))
  })

  test('the file is asked first, and the service only where there is no row', async () => {
    const service = await httpService(() => 204)
    const files = { passwd: await passwordFile({ bob: 'in the file' }) }
    const { codeFor } = await setUp({}, { passwordFile: 'passwd', http: { url: service.url } }, { files })
    expect([await codeFor(alice), await codeFor({ ...alice, password: 'x' }), await codeFor(bob)]).toEqual([
      0,
      BAD_CREDENTIALS,
      BAD_CREDENTIALS,
    ])
    expect(service.requests).toEqual([])
    expect(await codeFor({ username: 'carol', password: 'c' })).toBe(0)
  })

  test('EMQX’s rows are grants in order, and a superuser needs none', async () => {
    const { db, connect, refusalOf } = await setUp({ grants: GRANTS })
    await db.sql(`INSERT INTO mqtt_acl (username, permission, action, topic, qos, retain) VALUES
      ('alice', 'deny', 'publish', 'd/#', NULL, 1), ('alice', 'allow', 'publish', 'd/\${username}/#', 1, NULL),
      ('alice', 'allow', 'subscribe', 'eq c/#', NULL, NULL)`)
    const device = await connect(alice)
    const publishes = [['d/alice/x'], ['d/alice/x', { retain: true }], ['d/alice/x', { qos: 2 }], ['d/bob/x']]
    expect(await Promise.all(publishes.map((each) => mayPublish(device, ...each)))).toEqual([true, false, false, false])
    expect([await maySubscribe(device, 'c/#'), await maySubscribe(device, 'c/x')]).toEqual([true, false])
    expect(await mayPublish(await connect(bob), 'x')).toBe(false)
    await db.sql(
      "UPDATE mqtt_user SET is_superuser = true WHERE id = 2; UPDATE mqtt_acl SET permission = 'dny' WHERE id = 1",
    )
    expect(await mayPublish(await connect(bob), 'x')).toBe(true)
    expect(await refusalOf(alice)).toEqual([
      UNAVAILABLE,
      'sql',
      expect.stringContaining('row 1 of auth.sql.grants: permission'),
    ])
  })

  test('mosquitto-go-auth’s rows are grants, up to a bound', async () => {
    const { db, connect, refusalOf, codeFor } = await setUp({
      grants: 'SELECT topic, rw FROM test_acl WHERE username = ${username}',
    })
    await db.sql(`INSERT INTO test_acl VALUES ('alice', 'r/%u', 1), ('alice', 'w/%c', 2), ('alice', 'b/#', 3),
      ('alice', 's', 4), ('alice', 'b/no', 17), ${Array(2001).fill("('bob', 't', 1)")}`)
    const device = await connect({ ...alice, clientId: 'one' })
    const may = {}
    for (const topic of ['r/alice', 'w/one', 'b/x', 's', 'b/no'])
      may[topic] = [await maySubscribe(device, topic), await mayPublish(device, topic)]
    expect(may).toEqual({
      'r/alice': [true, false],
      'w/one': [false, true],
      'b/x': [true, true],
      s: [true, false],
      'b/no': [false, false],
    })
    expect(await refusalOf(bob)).toEqual([UNAVAILABLE, 'sql', 'auth.sql.grants: it gave more than 2000 rows'])
    expect(await codeFor(alice)).toBe(0)
  })

  test('rw 4 lets a client subscribe, and rw 1 says what it then receives', async () => {
    const { db, connect } = await setUp({ grants: 'SELECT topic, rw FROM test_acl WHERE username = ${username}' })
    await db.sql(`INSERT INTO test_acl VALUES ('alice', 's/#', 4), ('alice', 's/open', 1), ('alice', 'six', 6),
      ('bob', '#', 2)`)
    const [reader, writer] = [await connect(alice), await connect(bob)]
    const may = []
    for (const filter of ['s/#', 'six', '#', '$share/g/s/#']) may.push(await maySubscribe(reader, filter))
    expect([...may, await mayPublish(reader, 'six')]).toEqual([true, true, false, false, true])
    for (const topic of ['s/secret', 'six', 's/open']) await mayPublish(writer, topic)
    await expect.poll(() => reader.messages.map(({ topic }) => topic)).toEqual(['s/open'])
  })

  test('EMQX’s denies hold for a topic with %c, and for subscriptions whatever their retain column says', async () => {
    const { db, connect } = await setUp({ grants: GRANTS })
    await db.sql(`INSERT INTO mqtt_acl (username, permission, action, topic, retain) VALUES
      ('alice', 'deny', 'all', 'caf%c3%a9', NULL), ('alice', 'deny', 'subscribe', 's', 0), ('alice', 'deny', 'all', 'a', 1),
      ('alice', 'allow', 'all', '#', NULL)`)
    const device = await connect(alice)
    const may = {}
    for (const topic of ['caf%c3%a9', 's', 'a', 'other'])
      may[topic] = [await maySubscribe(device, topic), await mayPublish(device, topic)]
    expect(may).toEqual({ 'caf%c3%a9': [false, false], s: [false, true], a: [false, true], other: [true, true] })
    expect(await mayPublish(device, 'a', { retain: true })).toBe(false)
  })

  test('the guides’ queries read the tables that EMQX and mosquitto-go-auth document', async () => {
    const { db, connect, change } = await setUp()
    await db.sql(`DROP TABLE test_acl;
      CREATE TABLE test_user (id serial, username varchar(100), password_hash varchar(200), is_admin boolean);
      CREATE TABLE test_acl (id serial, test_user_id bigint, topic varchar(200), rw int);
      INSERT INTO test_user VALUES (1, 'alice', '${await hashPassword(Buffer.from('a'))}', false);
      INSERT INTO test_acl VALUES (1, 1, 'go-auth', 2);
      INSERT INTO mqtt_acl (username, permission, action, topic) VALUES ('alice', 'allow', 'publish', 'emqx')`)
    const may = []
    const examples = codeBlocks('docs/guides/users-in-a-database.md').filter(({ language }) => language === 'yaml')
    const ofMoving = ['emqx', 'mosquitto-go-auth'].map((name) =>
      codeBlocks(`docs/guides/${name}.md`).find(({ code }) => code.startsWith('auth:\n  sql:')),
    )
    for (const { code } of [...examples.slice(-2), ...ofMoving]) {
      await change({ hash: undefined, ...parse(code).auth.sql, url: db.url })
      const device = await connect(alice)
      may.push([await mayPublish(device, 'emqx'), await mayPublish(device, 'go-auth')])
    }
    expect(may).toEqual([
      [true, false],
      [false, true],
      [true, false],
      [false, true],
    ])
  })

  test('the cache holds a login for its password only, until a reload is asked for', async () => {
    const { db, codeFor, reload } = await setUp({ cache: '1h' })
    await codeFor(alice)
    await db.sql('UPDATE mqtt_user SET enabled = false')
    expect([await codeFor(alice), await codeFor({ ...alice, password: 'x' })]).toEqual([0, BAD_CREDENTIALS])
    await reload()
    expect(await codeFor(alice)).toBe(BAD_CREDENTIALS)
  })

  test('a recheck changes grants in place, and disconnects a disabled device past the cache', async () => {
    const { db, connect, codeFor } = await setUp({ grants: GRANTS, cache: '1h' }, { recheck: '50ms' })
    const [device, other] = [await connect(alice), await connect(bob)]
    expect(await mayPublish(device, 'x')).toBe(false)
    await db.sql("INSERT INTO mqtt_acl (username, permission, action, topic) VALUES ('alice', 'allow', 'all', 'x')")
    await expect.poll(() => mayPublish(device, 'x')).toBe(true)
    await db.sql('UPDATE mqtt_user SET enabled = false WHERE id = 1')
    expect([await device.ended, await codeFor(alice), await isAlive(other)]).toEqual([
      NOT_AUTHORIZED,
      BAD_CREDENTIALS,
      true,
    ])
    await db.sql(`UPDATE mqtt_user SET password_hash = '${sha256('new')}'`)
    expect(await other.ended).toBe(NOT_AUTHORIZED)
  })

  test('the pool is small, outlives a reload, and is closed when it is replaced and at shutdown', async () => {
    const { db, codeFor, change, proxy } = await setUp()
    expect(await Promise.all(Array(30).fill(alice).map(codeFor))).toEqual(Array(30).fill(0))
    const first = await db.connections()
    expect(first.length).toBeLessThanOrEqual(8)
    await change({ cache: '1m' })
    await codeFor(bob)
    expect((await db.connections()).sort()).toEqual(first.sort())
    await change({ url: `${db.url}?socket=${db.socket}` })
    await expect.poll(async () => (await db.connections()).filter((id) => first.includes(id))).toEqual([])
    expect(await codeFor(alice)).toBe(0)
    expect(await db.connections()).not.toEqual([])
    await proxy.close()
    await expect.poll(db.connections).toEqual([])
  })

  test('a slow database is "not now", and no query is left waiting on it', async () => {
    const { db, connect, codeFor } = await setUp({ timeout: '1s' })
    const device = await connect(alice)
    const unlock = await lockUsers(db)
    expect([await codeFor(bob), await isAlive(device)]).toEqual([UNAVAILABLE, true])
    await expect.poll(db.connections).toEqual([])
    await unlock()
    expect(await codeFor(bob)).toBe(0)
  })

  test('while the database is down nobody is thrown out, and the log says so once', async () => {
    const { db, base } = await freshDatabase()
    const running = await runningCommand({ auth: { sql: base, recheck: '50ms' } })
    const login = (user) => connect(running.listeners[0].url, { ...user, protocolVersion: 4 })
    const device = await login(alice)
    await db.stop()
    try {
      for (let tries = 0; tries < 5; tries++) expect((await login(bob)).code).toBe(3)
      await expect.poll(() => running.lines('connected clients cannot be verified again yet')).toHaveLength(1)
    } finally {
      await db.start()
    }
    expect([(await login(bob)).code, await isAlive(device)]).toEqual([0, true])
    await db.sql('UPDATE mqtt_user SET enabled = false WHERE id = 1')
    await device.ended
    await expect.poll(() => running.lines('recheck failed')).toMatchObject([{ username: 'alice', rule: 'sql' }])
    expect(
      ['the database is unavailable', 'the database is available again'].map((msg) => running.lines(msg).length),
    ).toEqual([1, 1])
    running.child.kill()
    expect(await running.exited).toBe(0)
    expect(running.stdout + running.stderr).not.toContain(DATABASE_PASSWORD)
  })

  test('a connection that the server has ended costs no login', async () => {
    const { db, codeFor } = await setUp()
    await codeFor(alice)
    for (const id of await db.connections())
      await db.sql(kind === 'mysql' ? `KILL ${id}` : `SELECT pg_terminate_backend(${id})`)
    expect(await codeFor(alice)).toBe(0)
  })

  test('TLS verifies the server’s CA and its name', async () => {
    const { db, codeFor, refusalOf, change } = await setUp()
    await change({ ca: 'ca.crt' }, { 'ca.crt': db.ca })
    expect(await codeFor(alice)).toBe(0)
    for (const host of ['localhost', '127.0.0.2']) {
      await change({
        ca: 'ca.crt',
        url: `${db.url.replace('127.0.0.1', host)}${kind === 'mysql' ? `?socket=${db.socket}` : ''}`,
      })
      expect(await refusalOf(alice)).toEqual([UNAVAILABLE, 'sql', expect.stringContaining('does not match')])
      // PostgreSQL has no TLS on a Unix socket, so it cannot be reached under another address.
      if (kind === 'postgres') break
    }
    await change({ ca: 'ca.crt' }, { 'ca.crt': certificateAuthority('Another').cert })
    expect(await refusalOf(alice)).toEqual([UNAVAILABLE, 'sql', expect.stringContaining('certificate')])
  })

  test('explain reads the client’s rows, and names the one that decides', async () => {
    const { db, base } = await freshDatabase()
    await db.sql(`INSERT INTO mqtt_acl (username, permission, action, topic) VALUES
      ('alice', 'deny', 'all', 'x'), ('alice', 'allow', 'all', '\${client_attrs.org}/#')`)
    const explainer = await Explainer.load(loadConfig({ values: { auth: { sql: { ...base, grants: GRANTS } } } }))
    const explain = (username) => explainer.explain({ action: 'publish', topic: 'acme/x', username })
    expect(await explain('alice')).toMatchObject({ allowed: true, rule: 'grants[1]' })
    expect(await explain('nobody')).toMatchObject({ connects: false, rule: 'sql', reason: 'auth.sql.user gave no row' })
  })

  test('check finds a bad query, a missing column and a wrong login, and only warns of an absent server', async () => {
    const { db, base } = await freshDatabase()
    const check = (changes) => {
      const config = { broker: { url: 'embedded' }, auth: { sql: { ...base, grants: GRANTS, ...changes } } }
      return checkConfig({ file: `${folderWith({ 'mproxy.yaml': stringify(config) })}/mproxy.yaml`, env: {} })
    }
    expect((await check({})).warnings).toEqual([])
    await expect(check({ user: USER.replace('org', 'orgg') })).rejects.toThrow(/auth.sql.user fails: .*orgg/)
    await expect(check({ user: `${USER}; SELECT 1` })).rejects.toThrow('auth.sql.user fails')
    await expect(check({ user: USER.replace('password_hash, ', '') })).rejects.toThrow('gives no password_hash column')
    await expect(check({ grants: GRANTS.replace('action, ', '') })).rejects.toThrow('gives no permission and action')
    await expect(check({ url: db.url.replace(DATABASE_PASSWORD, 'wrong') })).rejects.toThrow('auth.sql.url fails')
    expect((await check({ user: USER.replace('salt, ', '') })).warnings).toMatchObject([{ code: 'idle-setting' }])
    const { warnings } = await check({ url: db.url.replace(`:${db.port}/`, `:${await freePort()}/`) })
    expect(warnings).toMatchObject([{ code: 'unchecked-sql' }])
  })
}
