import { symlinkSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { describe, expect, test } from 'vitest'
import { loadConfig } from '../../src/config/load.ts'
import { nearest } from '../../src/runtime/text/nearest.ts'
import { folderWith } from '../support/programs.ts'

function load(yaml, { files = {}, ...source } = {}) {
  const folder = folderWith({ 'mproxy.yaml': yaml, ...files })
  return { folder, ...loadConfig({ file: join(folder, 'mproxy.yaml'), env: {}, ...source }) }
}

/** The error's lines, without the folder. */
function refusal(yaml, source) {
  try {
    load(yaml, source)
  } catch (error) {
    expect(error.name).toBe('ConfigError')
    return error.message.replace(/\S*mproxy-test-\w+\//g, '')
  }
  throw new Error('the config was accepted')
}

const rule = (lines) => `acl:\n  rules:\n    - allow: all\n      ${lines}\n`

describe('a mistake gets one line, with its place', () => {
  test.each([
    [rule('topic: [a]'), '4:7  unknown key "topic" in acl.rules[0]; did you mean "topics"?'],
    ['listner: []', '1:1  unknown key "listner"; did you mean "listeners"?'],
    ['deny_action: drop', '1:1  unknown key "deny_action"; did you mean "denyAction"?'],
    ['hooks:\n  - { modul: x }', '2:7  unknown key "modul" in hooks[0]; did you mean "module"?'],
    [
      'tenants: { exempt: [{ usernam: x }] }',
      '1:23  unknown key "usernam" in tenants.exempt[0]; did you mean "username"?',
    ],
    ['log:\n  shutdown: {}', '2:3  unknown key "shutdown" in log; it belongs at the top'],
    ['rules: []', '1:1  unknown key "rules"; it may belong under "acl"'],
    ['log: { colour: 1 }', '1:8  unknown key "colour" in log; the keys here are level, format'],
    ['__proto__: { a: 1 }', '1:1  unknown key "__proto__"'],
    ['"a\\e[2J\\n": 1', '1:1  unknown key "a\\u001b[2J\\u000a"'],
    ['denyAction: dorp', '1:1  denyAction: expected drop or disconnect; did you mean "drop"?'],
    ['log: {}\nbroker: {}', '2:1  broker.url is missing'],
    ['broker: mqtt://h', '1:1  broker: expected keys with values, as in { url: … }'],
    ['admin: { token: 0123 }', '1:10  admin.token: expected text; put it in quotes'],
    ['limits: { maxConnections: "5" }', '1:11  limits.maxConnections: expected a number; remove the quotes'],
    ['limits: { maxPacketSize: 0KiB }', '1:11  limits.maxPacketSize: expected at least 1 byte'],
    ['shutdown: { drain: 20 }', '1:13  shutdown.drain: expected a duration such as'],
    ['shutdown: { drain: 30d }', '1:13  shutdown.drain: expected a duration of at most 24d'],
    [rule('topics: a\n      qos: [0, 7]'), '5:16  acl.rules[0].qos[1]: expected 0, 1 or 2'],
    ['acl:\n  # rules: []', '1:1  acl has no value'],
    ['log: {}\nauth:', '2:1  auth has no value'],
    ['auth:\n  passwordFile:', '2:3  auth.passwordFile has no value'],
    [rule('topics: a\n      when:'), '5:7  acl.rules[0].when has no value'],
    [rule('topics: [devices/${clientId}/x]'), '4:25  inside [ ] or { }, a value with ${…} needs quotes: quote it'],
    ['admin: { token: ${env:T} }', '1:18  inside [ ] or { }, a value with ${…} needs quotes'],
    [rule('topics: [#]'), '4:16  YAML reads this # as the start of a comment'],
    ['auth:\n  clientId: *', '2:13  a value that starts with * needs quotes'],
    ['auth:\n  clientId: *-x', '2:13  a value that starts with * needs quotes'],
    ['log:\n\tlevel: info', '2:1  a tab indents this line'],
    ['admin:\n  token: “abc”', '2:10  these curly quotes would become part of the value'],
    ['log:\n\u00a0\u00a0level: info', '2:1  a no-break or invisible space'],
    ['acl: {}\nlog: {}\nacl: {}', '3:1  the key acl is given twice'],
    ['log: {}\n---\nacl: {}', '2:1  a second YAML document starts here'],
    ['hooks: &a [*a]', '1:12  this alias stands inside its own anchor'],
    ['- a', '1:1  the config: expected keys with values'],
    ['log: { level: "${evn:T}" }', '1:8  unknown variable ${evn:T} in log.level; did you mean ${env:T}?'],
    ['log: { level: "${LEVEL}" }', '1:8  unknown variable ${LEVEL} in log.level; did you mean ${env:LEVEL}?'],
    ['admin: { token: "${TOKEN}" }', '1:10  unknown variable in admin.token; only ${env:NAME} and ${file:PATH} work'],
    ['admin: { token: "${env:T" }', '1:10  admin.token has an unfinished variable'],
    ['admin: { token: "${env:toString}" }', '1:10  admin.token needs the environment variable toString'],
    ['admin: { token: "${file:gone}" }', '1:10  cannot read gone (admin.token): no such file or directory'],
  ])('%j', (yaml, expected) => {
    expect(refusal(yaml).split('\n')).toEqual([expect.stringContaining(`mproxy.yaml:${expected}`)])
  })

  test('several come in the order of the file, up to a bound', () => {
    const lines = refusal(`shutdown: { wills: 1 }\nlisteners:\n${'  - { url: x }\n'.repeat(30)}`).split('\n')
    expect(lines[0]).toContain(':1:13  shutdown.wills')
    expect(lines.slice(20)).toEqual(['and 11 more'])
  })

  test.each(['!hunter2 x', '|hunter2', '*hunter2', '@hunter2', '"\\hunter2"', '[hunter2', 'a: hunter2', '"a" hunter2'])(
    'a password that breaks the YAML is not shown: %s',
    (password) => expect(refusal(`broker:\n  url: embedded\n  password: ${password}\n`)).not.toContain('unter2'),
  )
})

describe('${env:…} and ${file:…}', () => {
  test('are filled in once, and a file loses its last line end', () => {
    const { config } = load('broker: { url: "mqtt://${env:H}:1", username: "${env:U}", password: "${file:s/p}" }', {
      env: { H: 'h', U: '${file:s/p} $&' },
      files: { 's/p': ' ${env:H}\r\n' },
    })
    expect(config.broker).toMatchObject({ url: 'mqtt://h:1', username: '${file:s/p} $&', password: ' ${env:H}' })
  })

  test('give a number or a boolean only to a key that takes no text', () => {
    const yaml =
      'limits: { maxConnections: "${env:N}", maxPacketSize: "${env:N}" }\nadmin: { token: "${env:N}" }\nauth: { anonymous: "${env:B}" }'
    expect(load(yaml, { env: { N: '4096', B: 'false' } }).config).toMatchObject({
      limits: { maxConnections: 4096, maxPacketSize: 4096 },
      admin: { token: '4096' },
      auth: { anonymous: false },
    })
  })

  test.each(['log: { level: "${env:S}" }', 'broker: { url: "${env:S}" }', 'limits: { maxConnections: "${env:S}" }'])(
    'are not shown in an error: %s',
    (yaml) => expect(refusal(yaml, { env: { S: 'hunter2' } })).not.toContain('hunter2'),
  )

  test('an unset variable is an error that names a similar one', () => {
    expect(refusal('admin: { token: "${env:ADMIN_TOKN}" }', { env: { ADMIN_TOKEN: 'x' } })).toContain(
      'ADMIN_TOKN, which is not set; did you mean ADMIN_TOKEN?',
    )
  })

  test.each([
    ['${env:X}/a', '${username}'],
    ['${env:X}{username}', '$'],
    ['$${env:X}', '{username}'],
    ['${user${env:X}}', 'name'],
  ])('never make a policy variable: %s with %s', (topic, X) => {
    expect(refusal(rule(`topics: "${topic}"`), { env: { X } })).toContain('would be read as a variable')
  })

  test('leave the variables of the policy and of hooks alone', () => {
    const yaml = `${rule('topics: "${env:X}/${clientId}"')}hooks: [{ module: m, options: { a: ["\${own}\${env:X}"] } }]`
    const { config } = load(yaml, { env: { X: 'x' } })
    expect(config.acl.rules[0].topics).toEqual(['x/${clientId}'])
    expect(config.hooks[0].options).toEqual({ a: ['${own}x'] })
  })
})

test('paths are relative to the file, and packages stay names', () => {
  const { config, folder } = load(
    `listeners: [{ url: "mqtts://h", tls: { cert: c, key: /k }, broker: { url: "mqtts://b", tls: { ca: ../ca } } }]
auth: { passwordFile: passwd, jwt: { publicKey: pem } }
acl: { file: acl }
schemas: [{ topic: t, schema: s.json }]
hooks: [./a.ts, hooks/b.ts, pkg/c.js, { module: ./d.ts, options: { file: x } }]`,
    { files: { 'hooks/b.ts': '' } },
  )
  const at = (path) => resolve(folder, path)
  expect(config).toMatchObject({
    listeners: [{ tls: { cert: at('c'), key: '/k' }, broker: { tls: { ca: at('../ca') } } }],
    auth: { passwordFile: at('passwd'), jwt: { publicKey: at('pem') } },
    acl: { file: at('acl') },
    schemas: [{ topic: 't', schema: at('s.json') }],
    hooks: [at('a.ts'), at('hooks/b.ts'), 'pkg/c.js', { module: at('d.ts'), options: { file: 'x' } }],
  })
})

test('anchors and merges work, and a key is located through an alias', () => {
  const { config, locate } = load('listeners:\n  - &one { url: "mqtt://h:1" }\n  - *one\n  - { <<: *one }')
  expect(config.listeners.map(({ url }) => url)).toEqual(Array(3).fill('mqtt://h:1'))
  expect(locate(['listeners', 1, 'url'])).toMatchObject({ line: 2, column: 12 })
  expect(locate(['listeners', 2, 'tls', 'cert'])).toMatchObject({ line: 4, column: 5 })
})

describe('files as people save them', () => {
  const clean = '# Café\nbroker:\n  url: embedded\n  password: |\n    sécret\n    two\n'
  const utf16 = (text) => Buffer.from(text, 'utf16le')

  test.each([
    ['a byte-order mark', `\ufeff${clean}`],
    ['CRLF', clean.replaceAll('\n', '\r\n')],
    ['CR', clean.replaceAll('\n', '\r')],
    ['no last newline', clean.trimEnd()],
    ['UTF-16LE', utf16(`\ufeff${clean}`)],
    ['UTF-16BE', utf16(`\ufeff${clean}`).swap16()],
    ['UTF-16LE without a mark', utf16(clean)],
    ['UTF-16BE without a mark', utf16(clean).swap16()],
  ])('%s', (_, saved) => expect(load(saved).config.broker.password).toBe('sécret\ntwo\n'))

  test.each([
    ['Latin-1', Buffer.from(clean, 'latin1'), /^mproxy.yaml:1:6 .*legacy code page/],
    ['binary', Buffer.from(`${clean}\0`), /^mproxy.yaml:7:1 .*binary/],
    ['cut UTF-16', utf16(clean).subarray(0, -1), /half a character/],
    ['huge', '#'.repeat(9 * 2 ** 20), /larger than 8 MiB/],
  ])('%s is named as the cause', (_, saved, cause) => expect(refusal(saved)).toMatch(cause))

  test('a folder and a link to nowhere', () => {
    const folder = folderWith()
    symlinkSync('gone', join(folder, 'link'))
    expect(() => loadConfig({ file: folder })).toThrow('it is a directory')
    expect(() => loadConfig({ file: join(folder, 'link') })).toThrow('no such file')
  })
})

describe('defaults', () => {
  const LOOPBACK = [{ url: 'mqtt://127.0.0.1:1883' }, { url: 'ws://127.0.0.1:8080/mqtt' }]

  test('with nothing named: loopback, the embedded broker and the admin server', () => {
    expect(loadConfig({ env: {}, requireBroker: true }).config).toMatchObject({
      listeners: LOOPBACK,
      broker: { url: 'embedded' },
      admin: { url: 'http://127.0.0.1:9183' },
    })
  })

  test('a file, a listener or a program’s values leave the admin server closed', () => {
    expect(load('').config.listeners).toEqual(LOOPBACK)
    expect(load('').config.admin).toBeUndefined()
    expect(loadConfig({ env: {}, flags: { listen: ['mqtt://h:1'] } }).config.admin).toBeUndefined()
    expect(loadConfig({ values: {} }).config.admin).toBeUndefined()
  })

  test('only a run needs the file to name a broker', () => {
    const run = { requireBroker: true }
    const own = '{ url: "mqtt://h:1", broker: { url: "mqtt://b" } }'
    expect(refusal('log: {}', run)).toContain('mproxy.yaml:1:1  no broker is named')
    expect(refusal(`listeners: [${own}, { url: "mqtt://h:2" }]`, run)).toContain('no broker is named')
    expect(load(`listeners: [${own}]`, run).config.listeners).toHaveLength(1)
    expect(load('', { ...run, flags: { broker: 'mqtt://b' } }).config.broker.url).toBe('mqtt://b')
    expect(load('').config.broker.url).toBe('embedded')
  })
})

describe('flags and the Go mProxy’s environment', () => {
  const routes = ({ config }) => config.listeners.map(({ url, broker }) => `${url} ${(broker ?? config.broker).url}`)
  const FILE = `listeners: [{ url: "mqtts://10.0.0.1:8883", tls: { cert: c, key: k } }]
broker: { url: "mqtt://file:1", username: proxy, kind: nats }
log: { level: error }
hooks: [own]`

  test('any one variable brings that program’s defaults', () => {
    const loaded = loadConfig({ env: { MPROXY_MQTT_TARGET_HOST: 'broker' } })
    expect(routes(loaded)).toEqual([
      'mqtt://0.0.0.0:1883 mqtt://broker:1884',
      'ws://0.0.0.0:8080/mqtt ws://localhost:8888/mqtt',
    ])
    expect(loaded.config.admin).toBeUndefined()
  })

  test('every variable', () => {
    const env = {
      MPROXY_MQTT_HOST: '::1',
      MPROXY_MQTT_PORT: '0',
      MPROXY_MQTT_TARGET_HOST: 'a',
      MPROXY_MQTT_TARGET_PORT: '2',
      MPROXY_HTTP_HOST: 'b',
      MPROXY_HTTP_PORT: '3',
      MPROXY_HTTP_SCHEMA: 'wss',
      MPROXY_HTTP_TARGET_HOST: 'c',
      MPROXY_HTTP_TARGET_PORT: '80',
      MPROXY_HTTP_TARGET_PATH: 'ws',
      MPROXY_LOG_LEVEL: 'DEBUG',
    }
    expect(routes(loadConfig({ env }))).toEqual(['mqtt://[::1]:0 mqtt://a:2', 'ws://b:3/mqtt wss://c:80/ws'])
    expect(loadConfig({ env }).config.log.level).toBe('debug')
  })

  test('what Kubernetes injects for a Service, and an empty value, change nothing', () => {
    const env = {
      MPROXY_MQTT_PORT: 'tcp://10.0.0.1:1883',
      MPROXY_MQTT_PORT_1883_TCP: 'tcp://10.0.0.1:1883',
      MPROXY_MQTT_SERVICE_HOST: '10.0.0.1',
      MPROXY_HTTP_HOST: '',
    }
    expect(loadConfig({ env }).config).toEqual(loadConfig({ env: {} }).config)
  })

  test.each([
    ['MPROXY_MQTT_PORT', '70000'],
    ['MPROXY_MQTT_TARGET_HOST', 'broker:1883'],
    ['MPROXY_HTTP_SCHEMA', 'ftp'],
    ['MPROXY_LOG_LEVEL', 'loud'],
  ])('%s=%s is an error', (name, value) => {
    expect(() => loadConfig({ env: { [name]: value } })).toThrow(`${name}: expected`)
  })

  test.each([
    'MPROXY_CLIENT_TLS=true',
    'MPROXY_CA_CERTS=ca.crt',
    'MPROXY_SERVER_KEY=server.key',
    'MPROXY_MQTTS_PORT=8883',
    'MPROXY_WS_TARGET_SCHEME=wss',
    'MPROXY_MQTT_WSS_PATH=/mqtt',
    'MPROXY_HTTP_SERVER_CERT=server.crt',
    'MPROXY_COAP_DTLS=true',
    'MPROXY_MQTT_WITHOUT_TLS_ADDRESS=:1884',
    'MPROXY_MQTT_WITH_MTLS_OCSP_RESPONDER_URL=http://localhost/ocsp',
    'MGATE_MQTT_WS_WITH_TLS_PORT=8084',
  ])('%s would have no effect, and so is an error', (setting) => {
    const [name, value] = setting.split('=')
    expect(() => loadConfig({ env: { [name]: value } })).toThrow(`${name} is a setting of the Go mProxy`)
  })

  test('a Service’s variables, TLS that is off, and a variable that the file or a hook reads are no error', () => {
    const env = {
      MGATE_PORT: 'tcp://10.0.0.1:1883',
      MGATE_SERVICE_HOST: '10.0.0.1',
      MGATE_SERVICE_PORT_MQTT_TLS: '8883',
      MPROXY_WS_SERVICE_PORT: '80',
      MPROXY_MQTTS_PORT_8883_TCP_PORT: '8883',
      MPROXY_MQTTS_PORT_8883_TCP_ADDR: '10.0.0.1',
      MPROXY_CLIENT_TLS: 'false',
      MPROXY_MQTT_PASSWORD: 'of a hook',
      MPROXY_WS_PORT: '9001',
    }
    const { config } = load('listeners: [{ url: "ws://a:${env:MPROXY_WS_PORT}" }]', { env })
    expect(config.listeners).toEqual([{ url: 'ws://a:9001' }])
  })

  test('a variable beats the file, which beats that program’s defaults', () => {
    const loaded = load(FILE, {
      env: { MPROXY_MQTT_TARGET_PORT: '2', MPROXY_MQTT_PORT: '3', MPROXY_LOG_LEVEL: 'warn' },
    })
    expect(routes(loaded)).toEqual(['mqtts://10.0.0.1:3 mqtt://file:2'])
    expect(loaded.config.log.level).toBe('warn')
  })

  test('the WebSocket target keeps the file’s broker rules', () => {
    const { config } = load(FILE, { env: { MPROXY_HTTP_TARGET_PORT: '9' } })
    expect(config.listeners[1].broker).toMatchObject({ url: 'ws://localhost:9/mqtt', username: 'proxy', kind: 'nats' })
  })

  test('flags beat both, and --hook adds to the file’s hooks', () => {
    const env = { MPROXY_MQTT_TARGET_PORT: '2', MPROXY_HTTP_TARGET_PORT: '3' }
    const loaded = load(FILE, { env, flags: { broker: 'mqtt://flag', listen: ['ws://h:1'], hook: ['./x.ts'] } })
    expect(routes(loaded)).toEqual(['ws://h:1 mqtt://flag'])
    expect(loaded.config.hooks).toEqual(['own', resolve('x.ts')])
    expect(loaded.locate(['listeners', 0, 'url'])).toBeUndefined()
    expect(routes(loadConfig({ env, flags: { broker: 'mqtt://flag' } }))[1]).toBe('ws://0.0.0.0:8080/mqtt mqtt://flag')
  })

  test('a program’s values are neither overridden nor changed', () => {
    const values = { acl: { file: 'acl' } }
    const { config } = loadConfig({ values, env: { MPROXY_MQTT_PORT: '1' } })
    expect([config.broker.url, config.acl.file, values.acl.file]).toEqual(['embedded', resolve('acl'), 'acl'])
  })
})

test('nearest finds a slip, and nothing for a stranger', () => {
  const names = ['username', 'clientId', 'tenant']
  expect(['clientid', 'user', 'tenatn', 'password', ''].map((name) => nearest(name, names))).toEqual([
    'clientId',
    'username',
    'tenant',
    undefined,
    undefined,
  ])
})
