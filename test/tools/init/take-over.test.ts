import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { parse } from 'yaml'
import { ConfigError } from '../../../src/config/problem.ts'
import { parseSettings } from '../../../src/tools/init/conf-lines.ts'
import { takeOver } from '../../../src/tools/init/index.ts'
import { ALL } from '../../../src/tools/init/setting-names.ts'
import { certificateAuthority, lazily } from '../../support/certificates.ts'
import { folderWith } from '../../support/programs.ts'

const interfaces = { lo: [{ address: '127.0.0.1' }, { address: '::1' }], eth0: [{ address: '192.0.2.7' }] }
const pems = lazily(() => {
  const ca = certificateAuthority()
  const { cert, key } = ca.issue('server')
  return { 'ca.crt': ca.cert, 'tls.crt': cert, 'tls.key': key }
})
const FILES = { passwd: '', other: '', acl: 'topic read #\n' }
const MUTUAL = 'certfile tls.crt\nkeyfile tls.key\ncafile ca.crt\nrequire_certificate true\n'
const OPEN = 'allow_anonymous true\n'

async function convertIn(home, folder = join(home, 'new')) {
  const from = join(home, 'mosquitto.conf')
  const { notes } = await takeOver({
    from,
    folder,
    configName: 'mproxy.yaml',
    schema: 's',
    brokerPort: 21884,
    interfaces,
  })
  const read = (name) => readFileSync(join(folder, name), 'utf8')
  const yaml = parse(read('mproxy.yaml'))
  const urls = yaml.listeners.map(({ url }) => url)
  return { home, yaml, urls, conf: read('mosquitto.conf'), notes: notes.map(({ message }) => message).join('\n') }
}
const homeWith = (conf, files = {}) => folderWith({ ...FILES, ...pems(), 'mosquitto.conf': conf, ...files })
const convert = (conf, files = {}) => convertIn(homeWith(conf, files))

describe('addresses', () => {
  test.each([
    ['', ['mqtt://127.0.0.1:1883', 'mqtt://[::1]:1883']],
    ['listener 1883 # all', ['mqtt://[::]:1883']],
    ['listener 1883\nsocket_domain ipv4', ['mqtt://0.0.0.0:1883']],
    ['listener 1883 0.0.0.0\nlistener 1883 ::', ['mqtt://[::]:1883']],
    ['listener 1883 2001:db8::1', ['mqtt://[2001:db8::1]:1883']],
    ['listener 1883\nbind_interface eth0', ['mqtt://192.0.2.7:1883']],
    ['port 1999\nlistener 9001 127.0.0.1\nprotocol websockets', ['mqtt://[::]:1999', 'ws://127.0.0.1:9001']],
    ['max_connections 5\nlistener 1999 127.0.0.1', ['mqtt://[::]:1883', 'mqtt://127.0.0.1:1999']],
    ['max_connections -1\nlistener 1999 127.0.0.1', ['mqtt://127.0.0.1:1999']],
  ])('%j', async (conf, urls) => expect((await convert(OPEN + conf)).urls).toEqual(urls))
})

test('include_dir reads only *.conf, each capital before its small letter', async () => {
  const names = [
    '00.conf',
    'A.conf',
    'Ab.conf',
    'a.conf',
    'B.conf',
    'b.conf',
    '_.conf',
    '.conf',
    'c.conf.bak',
    'd.CONF',
  ]
  const files = Object.fromEntries(names.map((name, index) => [`my dir/${name}`, `listener ${2000 + index} 127.0.0.1`]))
  const { urls } = await convert(`${OPEN}include_dir my dir`, files)
  expect(urls.map((url) => Number(url.slice(-4)) - 2000)).toEqual([0, 1, 2, 3, 4, 5, 6])
})

test('a listener does not reach into an included file, and goes on after it', async () => {
  const conf = `per_listener_settings true\nlistener 1999 127.0.0.1\ninclude_dir d\npassword_file passwd`
  const { yaml, home } = await convert(conf, { 'd/a.conf': OPEN })
  expect(yaml.auth).toEqual({ passwordFile: join(home, 'passwd') })
})

test('limits stay with the broker, on a listener of their own', async () => {
  const { yaml, conf } = await convert(`${OPEN}max_packet_size 4096\nlistener 1883\nlistener 1999\nmax_connections 2`)
  const port = Number(new URL(yaml.listeners[1].broker.url).port)
  expect(conf).toContain(`listener 21884 127.0.0.1\n\nlistener ${port} 127.0.0.1\nmax_connections 2\n`)
  expect(yaml.limits).toEqual({ maxPacketSize: 4096 })
})

describe('it is stricter, and says so', () => {
  test.each([
    ['listener 8883\npsk_hint x\npsk_file other', /8883 is LEFT OUT.*PSK/],
    ['listener 8883 ::', /8883 is LEFT OUT.*IPv6 alone/],
    ['listener 8883\nenable_proxy_protocol 2', /8883 is LEFT OUT.*trust/],
    ['listener 8883\nprotocol http_api', /8883 is LEFT OUT.*http_api/],
    ['listener 8883\nbind_interface constructor', /8883 is LEFT OUT.*bind_interface/],
    ['listener 8883\ncertfile tls.crt\nkeyfile tls.key\nuse_identity_as_username true', /8883 is LEFT OUT.*nobody/],
    ['use_username_as_clientid true\nlistener 0 /run/m.sock', /unix socket is LEFT OUT/],
  ])('%j', async (lines, note) => {
    const { urls, conf, notes } = await convert(`${OPEN}listener 1883 127.0.0.1\n${lines}`)
    expect(notes).toMatch(note)
    expect(urls).toEqual(['mqtt://127.0.0.1:1883'])
    expect(conf.match(/^listener .*/gm)).toEqual(['listener 21884 127.0.0.1'])
  })

  test.each(['listener 1883', 'password_file passwd'])(
    'where versions differ on anonymous clients: %s',
    async (lines) => {
      const { yaml, conf, notes } = await convert(lines)
      expect(conf).toContain('allow_anonymous false')
      expect(yaml.auth?.anonymous).toBeUndefined()
      expect(notes).toMatch(/1\.6/)
    },
  )

  test('a listener that admitted nobody gains no passwords from another', async () => {
    const { urls } = await convert('per_listener_settings true\nlistener 1 ::1\nlistener 2 ::1\npassword_file passwd')
    expect(urls).toEqual(['mqtt://[::1]:2'])
  })
})

test('a unix socket stays with a broker that keeps its checks', async () => {
  const { conf, notes } = await convert('password_file passwd\nlistener 1883\nlistener 0 /run/m.sock')
  expect(conf).toContain('listener 0 /run/m.sock')
  expect(notes).toContain('stays with the broker')
})

describe('it stops, and writes nothing', () => {
  const TWO = 'per_listener_settings true\nlistener 1\n'
  test.each([
    [`${TWO}password_file passwd\nlistener 2\npassword_file other`, /conf:5 .*differs from that of .*conf:3/],
    [`${TWO}${OPEN}acl_file acl\nlistener 2\n${OPEN}acl_file other`, /acl_file differs/],
    [`password_file passwd\nlistener 1\n${MUTUAL}listener 2\n${MUTUAL}use_identity_as_username true`, /there too/],
    [`acl_file acl\nlistener 1\n${MUTUAL}use_subject_as_username true`, /use_subject_as_username cannot/],
    [`acl_file acl\nlistener 1\n${MUTUAL}use_identity_as_username true\nmount_point a/`, /mount_point/],
    [
      `acl_file acl\ncheck_retain_source true\nlistener 1\n${MUTUAL}use_identity_as_username true`,
      /check_retain_source/,
    ],
    ['listener 1\nrequire_certificate true', /does nothing unless/],
    ['listener 1\npsk_hint x', /PSK[\s\S]*no listener that mproxy can take over/],
    ['listener 1\nport 2\nprotocol websockets', /move port above/],
    ['plugin /usr/lib/mosquitto_dynamic_security.so', /dynamic security/],
    ['pasword_file passwd', /did you mean "password_file"/],
    ['hunter2', /^(?!.*hunter2).*unknown setting/],
    ['allow_anonymous yes', /true or false/],
    ['listener 70000', /0 to 65535/],
    ['listener 21884', /another --broker-port/],
    ['topic a out', /needs a connection/],
    ['include_dir nowhere', /cannot read .*nowhere/],
    ['password_file nowhere', /cannot read .*nowhere[\s\S]*wrote nothing/],
    ['password_file ${env:HOME}', /would read as a variable/],
    ['# note\rallow_anonymous true\rlistener 1883\r', /carriage return/],
  ])('%j', async (conf, message) => {
    const home = homeWith(conf)
    await expect(convertIn(home)).rejects.toThrow(message)
    expect(existsSync(join(home, 'new'))).toBe(false)
  })

  test('in the folder of the original, or one that it includes', async () => {
    const home = homeWith('include_dir d', { 'd/README': '' })
    const before = readdirSync(home, { recursive: true })
    await expect(convertIn(home, home)).rejects.toThrow('mosquitto.conf exists already')
    await expect(convertIn(home, join(home, 'd'))).rejects.toThrow('is an include_dir')
    expect(readdirSync(home, { recursive: true })).toEqual(before)
  })

  test('for a relative path that may mean two files', async () => {
    await expect(convert('acl_file package.json', { 'package.json': '' })).rejects.toThrow(/may mean .* or /)
  })
})

test('text from the input stays text', async () => {
  const name = 'a: "b" #c\u2028{d}, [e] & *f'
  const { yaml, conf, home } = await convert(`listener 1883\npassword_file ${name}`, { [name]: '' })
  expect(yaml.auth).toEqual({ passwordFile: join(home, name) })
  expect(conf).toContain(`password_file ${join(home, name)}\n`)
  const broken = folderWith({ 'x\nlistener 1/mosquitto.conf': 'password_file passwd' })
  await expect(convertIn(join(broken, 'x\nlistener 1'))).rejects.toThrow('line break')
})

test('a comment may be in any code page, and the file in UTF-16', () => {
  const values = (bytes) => parseSettings(bytes, 'f').map(({ name, value, place }) => [name, value, place.line])
  expect(values(Buffer.from('# caf\xe9\r\nuser  a b \r\n', 'latin1'))).toEqual([['user', 'a b', 2]])
  expect(values(Buffer.from('\ufeff# café\r\nuser a\r\n', 'utf16le'))).toEqual([['user', 'a', 2]])
})

test('any bytes give settings or a ConfigError', () => {
  const piece = fc.oneof(
    fc.constantFrom('\n', '\r', '#', ' ', '\t', '\0', '\xff\xfe', 'listener'),
    fc.string({ unit: 'binary-ascii' }),
  )
  fc.assert(
    fc.property(fc.array(piece), (pieces) => {
      try {
        const settings = parseSettings(Buffer.from(pieces.join(''), 'latin1'), 'f')
        for (const { name, value } of settings) expect(name + value).not.toMatch(/[\r\n\0]|^#/)
      } catch (error) {
        expect(error).toBeInstanceOf(ConfigError)
      }
    }),
    { seed: 15, numRuns: 1000 },
  )
})

test('any config gives a ConfigError, or a broker on loopback that is closed unless the original was open', async () => {
  const likely = fc.constantFrom(
    ...['listener 1883', 'listener 8883 ::1', 'port 1999', 'per_listener_settings true', 'password_file passwd'],
    ...[
      'acl_file acl',
      OPEN,
      MUTUAL,
      'use_identity_as_username true',
      'use_username_as_clientid true',
      'mount_point a/',
    ],
  )
  const value = fc.oneof(fc.constantFrom('true', '0', '-1', 'acl', '${file:acl}', '__proto__'), fc.string())
  const any = fc.tuple(fc.constantFrom(...ALL), value).map((words) => words.join(' '))
  const home = homeWith('')
  let [runs, converted] = [0, 0]
  await fc.assert(
    fc.asyncProperty(fc.array(fc.oneof({ arbitrary: likely, weight: 5 }, any), { maxLength: 8 }), async (lines) => {
      const text = `listener 1000 127.0.0.1\n${lines.join('\n')}`
      writeFileSync(join(home, 'mosquitto.conf'), text)
      const result = await convertIn(home, join(home, `${runs++}`)).catch((error) => {
        expect(error).toBeInstanceOf(ConfigError)
      })
      if (!result) return
      converted++
      for (const line of result.conf.match(/^listener .*/gm)) expect(line).toMatch(/ 127\.0\.0\.1$/)
      if (/allow_anonymous true/.test(text)) return
      expect(result.conf).toContain('allow_anonymous false')
      expect(result.yaml.auth?.anonymous).toBeUndefined()
    }),
    { seed: 15, numRuns: 100 },
  )
  expect(converted).toBeGreaterThan(30)
})
