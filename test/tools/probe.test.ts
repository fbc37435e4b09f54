import { join } from 'node:path'
import { expect, test } from 'vitest'
import { parse } from 'yaml'
import { formatReport } from '../../src/tools/probe/format.ts'
import { probe } from '../../src/tools/probe/index.ts'
import { sectionFor } from '../../src/tools/probe/section.ts'
import { certificateAuthority } from '../support/certificates.ts'
import { connectDevice, scriptedBroker } from '../support/endpoint.ts'
import { startMosquitto } from '../support/mosquitto.ts'
import { freePort, needs, ROOT, runCommand, start } from '../support/programs.ts'
import { testProxy } from '../support/proxy.ts'

const withMosquitto = needs('mosquitto')
const QUICK = { answer: 5000, message: 100 }
/** For a broker that keeps silent. */
const IMPATIENT = { answer: 500, message: 100 }

/** A real broker behind a proxy, whose hook makes it behave as another would. */
async function brokerWith(hook, config) {
  const { url } = await startMosquitto()
  const proxy = await testProxy({ broker: { url }, hooks: [hook], ...config })
  return { url: proxy.listeners[0].url, direct: url }
}

async function retainedOn(url) {
  const device = await connectDevice(url)
  await device.subscribe('#')
  return device.sync()
}

withMosquitto('it keeps to its prefix and to clean sessions, and leaves nothing retained', async () => {
  const used = []
  const sessions = new Set()
  const { url, direct } = await brokerWith({
    authConnect: ({ cleanStart }) => void sessions.add(cleanStart),
    authPublish: (_, { topic }) => void used.push(topic),
    authSubscribe: (_, { filter }) => void used.push(filter),
  })
  const report = await probe(url, { waits: QUICK })
  expect(report).toMatchObject({ complete: true, shared: true, retained: true, misread: [], notes: [] })
  expect(report.broker).toEqual({ url })
  const destinations = used.flatMap((topic) => topic.split(',')).filter(Boolean)
  expect(destinations.filter((topic) => !topic.startsWith(`${report.prefix}/`))).toEqual([])
  expect([...sessions]).toEqual([true])
  expect(await retainedOn(direct)).toEqual([])
})

withMosquitto(
  'it finds the characters of a broker that it does not know, and prints a section that loads',
  async () => {
    const { url } = await brokerWith({
      authPublish(client, message) {
        if (message.topic.includes('!')) client.disconnect()
        message.topic = message.topic.replaceAll(':', '/')
      },
      authSubscribe(_, subscription) {
        subscription.filter = subscription.filter.replace(/\/~$/, '/+')
      },
    })
    const report = await probe(url, { waits: QUICK })
    expect(report.misread).toEqual([
      { character: '!', effect: 'a publish ends the connection' },
      { character: ':', effect: '"a:b" arrives as "a/b"' },
      { character: '~', effect: 'it acts as a wildcard in a filter' },
    ])
    const printed = parse(formatReport(report))
    expect(printed).toEqual({ broker: { url, reserved: '!:~', escape: true } })
    const proxy = await testProxy(printed)
    expect(await probe(proxy.listeners[0].url, { waits: QUICK })).toMatchObject({ misread: [] })
  },
)

test.each([
  ['*.', false, { kind: 'rabbitmq', escape: true }],
  [' *.>', false, { kind: 'nats', escape: true }],
  [' ,?;', false, { kind: 'activemq', reserved: ';', escape: true }],
  ['*.', true, { reserved: '*.', escape: true }],
  ['%;', false, { reserved: '%;' }],
])('misreading %j, with shared subscriptions %s, gives %j', (characters, shared, section) => {
  const findings = { versions: { 5: true }, shared, misread: [...characters].map((character) => ({ character })) }
  expect(sectionFor('url', {}, findings)).toEqual({ url: 'url', ...section })
})

withMosquitto('it says so when an ACL keeps it from knowing, and can keep to what that allows', async () => {
  const settings = ['allow_anonymous true', 'acl_file acl']
  const { url } = await startMosquitto({ settings, files: { acl: 'topic readwrite open/#\n' } })
  const report = await probe(url, { waits: IMPATIENT })
  expect(report).toMatchObject({ complete: false, versions: { 5: true }, retained: null, misread: null })
  expect(formatReport(report)).toMatch(/Misread characters: unknown\n.*ACL.*--prefix.*\n.*may be incomplete/)
  expect(await probe(url, { under: 'open/', waits: QUICK })).toMatchObject({ complete: true, misread: [] })
})

withMosquitto('what an ACL refuses is unknown, and not absent', async () => {
  const { url } = await brokerWith({
    authPublish: (_, { retain, qos }) => !retain && qos < 2,
    authSubscribe: (_, { share, filter }) => share === undefined && !filter.includes('@'),
  })
  const report = await probe(url, { waits: QUICK })
  expect(report).toMatchObject({
    complete: false,
    qos: { 1: true, 2: null },
    shared: null,
    retained: null,
    misread: [],
  })
  expect(report.notes).toEqual(Array(4).fill(expect.stringContaining('ACL')))
})

withMosquitto('interrupted, it removes its retained message, or says that it could not', async () => {
  for (const mayRemove of [true, false]) {
    const interruption = new AbortController()
    const { url, direct } = await brokerWith({
      authPublish(_, { retain, payload }) {
        if (retain) interruption.abort(new Error('interrupted'))
        return mayRemove || payload.length > 0
      },
    })
    const notes = []
    const options = { waits: QUICK, signal: interruption.signal, interrupted: (all) => notes.push(...all) }
    await expect(probe(url, options)).rejects.toThrow('interrupted')
    const left = await retainedOn(direct)
    expect(left).toHaveLength(mayRemove ? 0 : 1)
    expect(notes).toEqual(left.map(({ topic }) => `The retained message at ${topic} could not be removed.`))
  }
})

needs('mosquitto', 'openssl')('it speaks TLS and WebSocket, and checks the certificate', async () => {
  const authority = certificateAuthority()
  const { cert, key } = authority.issue('broker')
  const settings = ['allow_anonymous true', 'certfile cert', 'keyfile key']
  const { port, wsUrl, folder } = await startMosquitto({
    settings,
    files: { cert, key, ca: authority.cert },
    websocket: true,
  })
  const url = `mqtts://127.0.0.1:${port}`
  const tls = { ca: join(folder, 'ca') }
  await expect(probe(url)).rejects.toThrow('TLS handshake failed')
  const [secure, websocket] = await Promise.all([
    probe(url, { tls, waits: QUICK }),
    probe(`${wsUrl}?token=s3cret`, { waits: QUICK }),
  ])
  expect(secure).toMatchObject({ complete: true, broker: { url, tls } })
  expect(websocket).toMatchObject({ complete: true, broker: { url: wsUrl } })
  expect(JSON.stringify(websocket)).not.toContain('s3cret')
})

test('a broker that is down, silent, or no broker is an error', async () => {
  await expect(probe(`mqtt://127.0.0.1:${await freePort()}`)).rejects.toThrow('connection refused')
  const silent = await scriptedBroker({ connect: () => undefined })
  await expect(probe(silent.url, { waits: { answer: 100, message: 100 } })).rejects.toThrow('it did not answer')
  const web = await scriptedBroker({ connect: () => 'HTTP/1.1 400 Bad Request\r\n\r\n' })
  await expect(probe(web.url)).rejects.toThrow('its answer is not MQTT')
})

needs('script')('the password comes from the environment or a prompt, and is never shown', async () => {
  const passwords = new Set()
  const authConnect = ({ password }) => !passwords.add(String(password))
  const [{ url }] = (await testProxy({ hooks: [{ authConnect }] })).listeners
  const command = `'${process.execPath}' '${join(ROOT, 'dist/cmd/mproxy.js')}' probe ${url} --username ann`
  const terminal = start('script', ['-qec', command, '/dev/null'])
  const results = await Promise.all([
    runCommand(['probe', url, '--username', 'ann'], { env: { ...process.env, MPROXY_PASSWORD: 's3cret-set' } }),
    runCommand(['probe', url.replace('//', '//ann:s3cret-url@')]),
  ])
  await expect.poll(() => terminal.stdout).toContain('Password: ')
  terminal.child.stdin.write('s3cret-typed\r')
  expect(await terminal.exited).toBe(2)
  expect(results).toMatchObject([
    { status: 2, stderr: expect.stringMatching(/not authorized.*MPROXY_PASSWORD/) },
    { status: 2, stderr: expect.stringContaining('no credentials') },
  ])
  expect([...passwords].sort()).toEqual(['s3cret-set', 's3cret-typed'])
  expect(JSON.stringify([results, terminal.stdout])).not.toContain('s3cret')
})
