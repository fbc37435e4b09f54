import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { connectAsync } from 'mqtt'
import { expect, onTestFinished } from 'vitest'
import { startProxy } from '../../src/proxy.ts'
import { codeBlocks } from '../support/docs.ts'
import { startMosquitto } from '../support/mosquitto.ts'
import { folderWith, freePort, needs, portOpens, run, start } from '../support/programs.ts'
import { configured, connectPacket, dialing, nth, pki, record } from './harness.ts'

/** A block of the page, by the words on its fence, moved to loopback by these replacements. */
function example(fence, replacements = {}) {
  const { code } = codeBlocks('docs/reference/tls.md').find(
    ({ language, info }) => `${language} ${info}`.trim() === fence,
  )
  return Object.entries(replacements).reduce((text, [from, to]) => {
    expect(text).toContain(from)
    return text.replace(from, to)
  }, code)
}

/** Runs a config. `clients` are those that connected. */
async function proxyWith(yaml, files = {}) {
  const local = yaml.replaceAll(/0\.0\.0\.0:\d+/g, '127.0.0.1:0').replace('10.0.0.0/8', '127.0.0.1')
  const { file, load } = configured(`${local}log: { level: silent }\n`, files)
  const clients = []
  const proxy = await startProxy({ file, env: {} }, [{ onConnect: (client) => clients.push(client) }])
  onTestFinished(() => proxy.close())
  const [{ url }] = proxy.listeners
  return { proxy, clients, url, host: new URL(url).host, write: load }
}

async function device(url, options = {}) {
  const client = await connectAsync(url, { reconnectPeriod: 0, ...options }, false)
  onTestFinished(() => client.endAsync(true))
  return client
}

// On Linux all of 127/8 is loopback, so a device can have an address that the ingress has not.
const DEVICE_ADDRESS = process.platform === 'linux' ? '127.0.0.9' : '127.0.0.1'

async function nginx(config, port) {
  const { stderr: build } = await run('nginx', ['-V'])
  const module =
    /--with-stream=dynamic/.test(build) && config.startsWith('stream')
      ? `load_module ${/--modules-path=(\S+)/.exec(build)[1]}/ngx_stream_module.so;`
      : ''
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
    .map((name) => `${name}_temp_path ${name};`)
    .join(' ')
  const whole = `${module} daemon off; master_process off; pid pid; error_log stderr; events {}\n${config.replace('http {', `http { access_log off; ${paths}`)}`
  const folder = folderWith({ 'nginx.conf': whole })
  start('nginx', ['-p', folder, '-c', join(folder, 'nginx.conf')])
  await portOpens(port)
}

needs('openssl')('the trial certificate serves mqtts and wss', async () => {
  const folder = folderWith()
  expect(await run('sh', ['-c', example('sh trial')], { cwd: folder })).toMatchObject({ status: 0 })
  const [cert, key] = ['tls.crt', 'tls.key'].map((name) => readFileSync(join(folder, name)))
  const { proxy, clients } = await proxyWith(example('yaml server'), { 'tls.crt': cert, 'tls.key': key })
  for (const { url } of proxy.listeners) await device(url, { ca: cert })
  expect(clients).toHaveLength(2)
})

needs('openssl', 'mosquitto')('a certificate is the username, until a changed CRL file revokes it', async () => {
  const { ca, device: own, files } = pki()
  const yaml = `${example('yaml mutual')}broker: { url: "${(await startMosquitto()).url}" }\n`
  const { url, clients, write } = await proxyWith(yaml, { ...files, 'ca.crl': ca.crl() })
  const revoked = await device(url, { ...own, ca: ca.cert, protocolVersion: 5 })
  const kept = await device(url, { ...ca.issue('device-2'), ca: ca.cert })
  expect(clients.map(({ username }) => username)).toEqual(['device-1', 'device-2'])
  const told = new Promise((resolve) => revoked.on('disconnect', resolve))
  write({ 'ca.crl': ca.crl([own]) })
  expect((await told).reasonCode).toBe(0x87)
  await kept.publishAsync('still', 'here', { qos: 1 })
})

needs('openssl', 'mosquitto')('Mosquitto accepts mproxy’s client certificate', async () => {
  const { files, device: own } = pki()
  const settings = [
    'cafile ca.crt',
    'certfile tls.crt',
    'keyfile tls.key',
    'require_certificate true',
    'use_identity_as_username true',
  ]
  const { port, running } = await startMosquitto({ settings, files })
  const yaml = example('yaml broker', { 'broker.example.com:8883': `127.0.0.1:${port}` })
  const { url } = await proxyWith(`${yaml}listeners: [{ url: "mqtt://127.0.0.1:0" }]\n`, {
    ...files,
    'proxy.crt': own.cert,
    'proxy.key': own.key,
  })
  await device(url)
  await expect.poll(() => running.stderr).toContain("u'device-1'")
})

needs(
  'openssl',
  'haproxy',
  'mosquitto_pub',
)('HAProxy passes on the address and the name in the certificate', async () => {
  const { ca, server, device: own } = pki()
  const { host, clients } = await proxyWith(example('yaml ingress'))
  const port = await freePort()
  const config = example('haproxy', { ':8883': `127.0.0.1:${port}`, '10.0.0.2:1883': host })
  const cwd = folderWith({
    config,
    'tls.pem': server.cert + server.key,
    'ca.crt': ca.cert,
    'own.crt': own.cert,
    'own.key': own.key,
  })
  start('haproxy', ['-db', '-f', 'config'], { cwd })
  await portOpens(port)
  const args = `-h 127.0.0.1 -p ${port} -A ${DEVICE_ADDRESS} --cafile ca.crt --cert own.crt --key own.key -u admin -t a -m b -q 1`
  expect(await run('mosquitto_pub', args.split(' '), { cwd })).toMatchObject({ status: 0 })
  expect(await nth(clients)).toMatchObject({ address: DEVICE_ADDRESS, username: 'device-1' })
})

needs('haproxy', 'mosquitto')('HAProxy understands the header that mproxy sends', async () => {
  const [port, mosquitto] = [await freePort(), await startMosquitto()]
  const config = `listen broker
  mode tcp
  bind 127.0.0.1:${port} accept-proxy
  tcp-request session reject unless { src 2001:db8::7 } { src_port 4711 }
  server mosquitto 127.0.0.1:${mosquitto.port}
`
  start('haproxy', ['-db', '-f', 'config'], { cwd: folderWith({ config }) })
  await portOpens(port)
  const broker = await dialing({ url: `mqtt://127.0.0.1:${port}`, proxyProtocol: true })
  const answerTo = async (address) => {
    const seen = record(await broker.dial({ address, port: 4711, listener: 'mqtt://[::]:1883' }))
    seen.link.write([connectPacket('a')])
    return nth(seen.events)
  }
  expect([await answerTo('2001:db8::7'), await answerTo('2001:db8::8')]).toEqual(['data', 'end'])
})

needs('nginx', 'mosquitto_pub')('nginx’s stream module passes on the address', async () => {
  const { host, clients } = await proxyWith(
    example('yaml ingress', { 'certificate: { username: CN }': 'anonymous: true' }),
  )
  const port = await freePort()
  await nginx(example('nginx stream', { 'listen 1883': `listen 127.0.0.1:${port}`, '10.0.0.2:1883': host }), port)
  const args = `-h 127.0.0.1 -p ${port} -A ${DEVICE_ADDRESS} -t a -m b -q 1`
  expect(await run('mosquitto_pub', args.split(' '))).toMatchObject({ status: 0 })
  expect((await nth(clients)).address).toBe(DEVICE_ADDRESS)
})

needs('nginx').skipIf(DEVICE_ADDRESS === '127.0.0.1')(
  'behind nginx, a device cannot choose its address with X-Forwarded-For',
  async () => {
    const { host, clients } = await proxyWith(example('yaml forwarded'))
    const port = await freePort()
    await nginx(example('nginx http', { 'listen 80': `listen 127.0.0.1:${port}`, '10.0.0.2:8080': host }), port)
    const wsOptions = { localAddress: DEVICE_ADDRESS, headers: { 'X-Forwarded-For': '203.0.113.7' } }
    await device(`ws://127.0.0.1:${port}/mqtt`, { wsOptions })
    expect((await nth(clients)).address).toBe(DEVICE_ADDRESS)
  },
)
