import { copyFileSync, existsSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { userInfo } from 'node:os'
import { join } from 'node:path'
import { connect } from 'mqtt'
import { expect, onTestFinished } from 'vitest'
import { hashPassword } from '../../../src/policy/auth/password-hash.ts'
import { certificateAuthority, lazily } from '../../support/certificates.ts'
import { startMosquitto } from '../../support/mosquitto.ts'
import { mqttClient } from '../../support/mqtt-js.ts'
import { folderWith, freePort, needs, run, runCommand, start, startCommand } from '../../support/programs.ts'

// The same clients visit a Mosquitto twice. Their second visit is then repeated, from the same database, through mproxy.
const test = needs('mosquitto', 'openssl')

const COMMON = `user ${userInfo().username}\nset_tcp_nodelay true\npersistence true\npersistence_location data/\n`
const TOPICS = ['public', 'devices/ada', 'devices/pump-1', 'secret']
const ACL = `topic read public/#
user ada
topic readwrite #
user bob
topic readwrite public/#
topic read devices/#
pattern readwrite devices/%c/#
`
const passwd = async (...users) =>
  (await Promise.all(users.map(async (user) => `${user}:${await hashPassword(Buffer.from(`${user}-pw`))}\n`))).join('')
const login = (username, password = `${username}-pw`) => ({ username, password })
const LOGINS = { ada: login('ada'), bob: login('bob'), wrong: login('ada', 'x'), stranger: login('eve'), anonymous: {} }
const at = (url, clients, prefix = '') =>
  Object.entries(clients).map(([name, options]) => ({ name: prefix + name, url, options }))

const pki = lazily(() => {
  const ca = certificateAuthority()
  const [server, pump, revoked, nameless] = ['server', 'pump-1', 'old', '/O=acme'].map((name) => ca.issue(name))
  const trusting = (pair) => ({ ca: ca.cert, ...pair })
  return {
    files: { 'ca.crt': ca.cert, 'ca.crl': ca.crl([revoked]), 'tls.crt': server.cert, 'tls.key': server.key },
    none: trusting({}),
    pump: trusting(pump),
    revoked: trusting(revoked),
    nameless: trusting(nameless),
    foreign: trusting(certificateAuthority('Other').issue('pump-1')),
  }
})
const TLS = 'certfile tls.crt\nkeyfile tls.key\n'

function tryConnect({ name, url, options }) {
  const properties = { sessionExpiryInterval: 3600, receiveMaximum: 1000 }
  const client = connect(url, {
    clientId: name,
    protocolVersion: 5,
    clean: false,
    reconnectPeriod: 0,
    properties,
    ...options,
  })
  onTestFinished(() => client.endAsync(true))
  const inbox = []
  client.on('message', (topic, _payload, { retain }) => inbox.push(retain ? `${topic} (retained)` : topic))
  return new Promise((resolve) => {
    client.on('connect', ({ sessionPresent }) => resolve({ client, inbox, sessionPresent }))
    client.on('error', () => {}).on('close', () => resolve(undefined))
  })
}

/** Each client in turn logs in, subscribes to everything and publishes everywhere, while the later ones are still offline. */
async function visit(clients, round) {
  const seen = {}
  const connected = []
  for (const each of clients) {
    const { client, inbox, sessionPresent } = (await tryConnect(each)) ?? {}
    seen[each.name] = client ? { sessionPresent, inbox } : 'refused'
    if (!client) continue
    connected.push({ client, inbox })
    await client.subscribeAsync('#', { qos: 1 })
    for (const topic of TOPICS) {
      await client.publishAsync(`${topic}/${each.name}/${round}`, 'x', { qos: 1, retain: true }).catch(() => {})
    }
  }
  for (const { client, inbox } of connected) {
    // The answer comes behind all that the broker had to deliver, and the second one behind the acknowledgements.
    await client.unsubscribeAsync('public/none')
    await client.unsubscribeAsync('public/none')
    await client.endAsync()
    inbox.sort()
  }
  return seen
}

async function running(cwd, args) {
  const broker = start('mosquitto', args, { cwd })
  await expect.poll(() => broker.stderr).toMatch(/ running|Error/)
  expect(broker.stderr).not.toContain('Error')
  return async () => {
    broker.child.kill()
    await broker.exited
  }
}

async function compare({ files, clients, args = [], adapt = (yaml) => yaml }) {
  const cwd = folderWith({ 'data/.keep': '', ...files })
  const database = join(cwd, 'data/mosquitto.db')
  async function visitOriginal(round) {
    const stop = await running(cwd, ['-c', 'mosquitto.conf', ...args])
    const seen = await visit(clients, round)
    await stop()
    return seen
  }
  await visitOriginal(1)
  copyFileSync(database, `${database}.before`)
  const original = await visitOriginal(2)
  copyFileSync(`${database}.before`, database)

  const out = join(folderWith(), 'new')
  const brokerPort = await freePort()
  const init = await runCommand(['init', out, '--from', 'mosquitto.conf', '--broker-port', `${brokerPort}`], { cwd })
  expect(init.status, init.stderr).toBe(0)
  const config = join(out, 'mproxy.yaml')
  writeFileSync(config, `${adapt(readFileSync(config, 'utf8'))}\nadmin: { url: "http://127.0.0.1:0" }\n`)
  await running(out, ['-c', 'mosquitto.conf'])
  const proxy = startCommand([], { cwd: out })
  await expect.poll(() => proxy.stdout + proxy.stderr, { timeout: 20_000 }).toContain('"ready"')

  expect(await visit(clients, 2)).toEqual(original)
  const admitted = Object.keys(original).filter((name) => original[name] !== 'refused')
  for (const name of admitted) expect(original[name].sessionPresent).toBe(true)
  const direct = async (options) =>
    !!(await tryConnect({ name: 'local', url: `mqtt://127.0.0.1:${brokerPort}`, options }))
  return { original, admitted, init, out, direct }
}

test('Debian’s default, which has no listener', async () => {
  const port = await freePort()
  const { admitted, original } = await compare({
    files: {
      'mosquitto.conf': `pid_file data/pid\n${COMMON}include_dir conf.d\n`,
      'conf.d/README': 'Any file placed here',
    },
    args: ['-p', `${port}`],
    adapt: (yaml) => yaml.replaceAll(':1883', `:${port}`),
    clients: at(`mqtt://127.0.0.1:${port}`, { stranger: LOGINS.stranger, anonymous: {} }),
  })
  expect(admitted).toEqual(['stranger', 'anonymous'])
  expect(original.anonymous.inbox).toEqual(
    expect.arrayContaining(['public/stranger/1 (retained)', 'public/stranger/2']),
  )
})

test('Debian’s, with passwords, an ACL and WebSockets in conf.d', async () => {
  const [tcp, ws] = [await freePort(), await freePort()]
  const { admitted, original, direct } = await compare({
    files: {
      'mosquitto.conf': `${COMMON}include_dir conf.d\n`,
      'conf.d/B.conf': `allow_anonymous false\nlistener ${tcp} 127.0.0.1\npassword_file my users\nacl_file acl\n`,
      'conf.d/a.conf': `allow_anonymous true\r\nlistener ${ws} 127.0.0.1\r\nprotocol websockets\r\nsocket_domain ipv4\r\n`,
      'conf.d/z.conf.off': 'allow_anonymous true\n',
      'my users': await passwd('ada', 'bob'),
      acl: ACL,
    },
    clients: [...at(`mqtt://127.0.0.1:${tcp}`, LOGINS), ...at(`ws://127.0.0.1:${ws}/any`, LOGINS, 'ws-')],
  })
  expect(admitted).toEqual(['ada', 'bob', 'ws-ada', 'ws-bob'])
  expect(original.bob.inbox).toContain('public/ada/2')
  expect(original.bob.inbox).not.toContain('secret/ada/2')
  expect([await direct({}), await direct(LOGINS.wrong), await direct(LOGINS.ada)]).toEqual([false, false, true])
})

test('the Docker image’s, with a second listener at a mount point', async () => {
  const [main, mounted] = [await freePort(), await freePort()]
  const listeners = `listener ${main} 127.0.0.1\nallow_anonymous true\nlistener ${mounted} 127.0.0.1\nmount_point site/\n`
  const { admitted, original } = await compare({
    files: { 'mosquitto.conf': `${COMMON}${listeners}clientid_prefixes ok-\n` },
    clients: [
      ...at(`mqtt://127.0.0.1:${mounted}`, { 'ok-site': {} }),
      ...at(`mqtt://127.0.0.1:${main}`, { 'ok-main': LOGINS.stranger, other: {} }),
    ],
  })
  expect(admitted).toEqual(['ok-site', 'ok-main'])
  expect(original['ok-main'].inbox).toContain('site/public/ok-site/2')
})

test('client certificates as usernames and ids, beside passwords', async () => {
  const [plain, secure] = [await freePort(), await freePort()]
  const { files, pump, none, revoked, nameless, foreign } = pki()
  const conf = `${COMMON}password_file passwd\nacl_file acl\nlistener ${plain} 127.0.0.1\nlistener ${secure} 127.0.0.1
${TLS}cafile ca.crt\ncrlfile ca.crl\ntls_version tlsv1.3\nrequire_certificate true\nuse_identity_as_username true
use_username_as_clientid true\n`
  const { admitted, original, direct, out, init } = await compare({
    files: { ...files, 'mosquitto.conf': conf, passwd: await passwd('ada', 'bob'), acl: ACL },
    clients: [
      ...at(`mqtt://127.0.0.1:${plain}`, LOGINS),
      ...at(`mqtts://127.0.0.1:${secure}`, {
        pump: { ...pump, ...LOGINS.wrong },
        old: { ...pump, maxVersion: 'TLSv1.2' },
        none: { ...none, ...LOGINS.ada },
        nameless: { ...nameless, ...LOGINS.ada },
        revoked,
        foreign,
      }),
    ],
  })
  expect(admitted).toEqual(['ada', 'bob', 'pump'])
  expect(original.pump.inbox).toEqual(
    expect.arrayContaining(['devices/pump-1/ada/2', 'devices/pump-1/pump/1 (retained)']),
  )
  expect([await direct({}), await direct({ username: 'pump-1' }), await direct(login('mproxy'))]).not.toContain(true)
  expect(statSync(join(out, 'broker-password')).mode & 0o777).toBe(0o600)
  expect(init.stdout + init.stderr).not.toContain(readFileSync(join(out, 'broker-password'), 'utf8').trim())
})

test('a certificate from a capath as the only check', async () => {
  const port = await freePort()
  const { files, pump, none, foreign } = pki()
  const { stdout: hash } = await run('openssl', ['x509', '-hash', '-noout'], { input: files['ca.crt'] })
  const conf = `${COMMON}allow_anonymous true\nlistener ${port} 127.0.0.1\n${TLS}capath cas\nrequire_certificate true
ciphers ECDHE-ECDSA-AES128-GCM-SHA256\nciphers_tls1.3 TLS_AES_256_GCM_SHA384\n`
  const { admitted, direct } = await compare({
    files: {
      ...files,
      'mosquitto.conf': conf,
      [`cas/${hash.trim()}.0`]: files['ca.crt'],
      'cas/other.pem': foreign.cert,
    },
    clients: at(`mqtts://127.0.0.1:${port}`, {
      pump,
      named: { ...pump, ...LOGINS.stranger, maxVersion: 'TLSv1.2' },
      cipher: { ...pump, maxVersion: 'TLSv1.2', ciphers: 'ECDHE-ECDSA-AES256-GCM-SHA384' },
      suite: { ...pump, ciphers: 'TLS_AES_128_GCM_SHA256' },
      none,
      foreign,
    }),
  })
  expect(admitted).toEqual(['pump', 'named'])
  expect(await direct({})).toBe(false)
})

test('per_listener_settings, with an open listener beside a closed one', async () => {
  const [inside, outside] = [await freePort(), await freePort()]
  const conf = `per_listener_settings true\n${COMMON}listener ${inside} 127.0.0.1\nallow_anonymous true
listener ${outside} 127.0.0.1\npassword_file passwd\nacl_file acl\n`
  const { admitted, original } = await compare({
    files: { 'mosquitto.conf': conf, passwd: await passwd('ada', 'bob'), acl: ACL },
    clients: [...at(`mqtt://127.0.0.1:${inside}`, { inside: {} }), ...at(`mqtt://127.0.0.1:${outside}`, LOGINS)],
  })
  expect(admitted).toEqual(['inside', 'ada', 'bob'])
  expect(original.inside.inbox).toContain('secret/ada/2')
  expect(original.bob.inbox).not.toContain('secret/inside/2')
})

test('the old style, with port, bind_address and anonymous readers', async () => {
  const port = await freePort()
  const conf = `${COMMON}bind_address 127.0.0.1\nport ${port}\nmax_connections -1\nallow_anonymous true
password_file passwd\nacl_file acl\n`
  const { admitted } = await compare({
    files: { 'mosquitto.conf': conf, passwd: await passwd('ada', 'bob'), acl: ACL },
    clients: at(`mqtt://127.0.0.1:${port}`, LOGINS).map((each) => ({
      ...each,
      options: { ...each.options, protocolVersion: 4 },
    })),
  })
  expect(admitted).toEqual(['ada', 'bob', 'anonymous'])
})

for (const [title, setting] of [
  ['a broker that keeps its logins', ''],
  ['a broker that admits only mproxy', 'use_username_as_clientid true\n'],
]) {
  test(`a bridge goes on working from ${title}`, async () => {
    const remote = await startMosquitto({ settings: ['password_file passwd'], files: { passwd: await passwd('site') } })
    const cloud = await mqttClient(remote.url, login('site'))
    await cloud.publishAsync('public/from-cloud', 'x', { qos: 1, retain: true })
    await cloud.subscribeAsync('devices/#')
    const port = await freePort()
    const conf = `${COMMON}password_file passwd\nacl_file acl\nlistener ${port} 127.0.0.1\n${setting}
connection cloud\naddress 127.0.0.1:${remote.port}\nremote_username site\nremote_password site-pw\ntopic devices/# out 1
topic public/# in 1\n`
    const { init, out } = await compare({
      files: { 'mosquitto.conf': conf, passwd: await passwd('ada'), acl: ACL },
      clients: [],
    })
    const ada = await mqttClient(`mqtt://127.0.0.1:${port}`, LOGINS.ada)
    await ada.subscribeAsync('public/#')
    await expect.poll(() => ada.inbox.map(({ topic }) => topic)).toContain('public/from-cloud')
    await ada.publishAsync('devices/ada/up', 'x', { qos: 1 })
    await expect.poll(() => cloud.inbox.map(({ topic }) => topic)).toContain('devices/ada/up')
    expect(statSync(join(out, 'mosquitto.conf')).mode & 0o777).toBe(0o600)
    expect(init.stdout + init.stderr + readFileSync(join(out, 'mproxy.yaml'), 'utf8')).not.toContain('site-pw')
  })
}

test('a plugin stops it with status 2, and nothing is written', async () => {
  const cwd = folderWith({ 'mosquitto.conf': 'listener 1883\nauth_plugin /go-auth.so\nauth_opt_pg_password hush\n' })
  const { status, stderr } = await runCommand(['init', 'new', '--from', 'mosquitto.conf'], { cwd })
  expect(status).toBe(2)
  expect(stderr).toMatch(/mosquitto.conf:2 .*docs\/guides\/mosquitto-go-auth.md/)
  expect(stderr).not.toContain('hush')
  expect(existsSync(join(cwd, 'new'))).toBe(false)
})
