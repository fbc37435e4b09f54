import { generateKeyPairSync } from 'node:crypto'
import { expect, test } from 'vitest'
import { ConfigError } from '../../src/config/problem.ts'
import { checkTransports } from '../../src/tools/check/transports.ts'
import { openBroker } from '../../src/transport/broker.ts'
import { certificateAuthority } from '../support/certificates.ts'
import { needs } from '../support/programs.ts'
import { configured, listening, pki, SERVER_TLS, serving, transportContext } from './harness.ts'

async function problems(config, files = {}) {
  const error = await checkTransports(configured(config, files).load()).catch((thrown) => thrown)
  expect(error).toBeInstanceOf(ConfigError)
  return error.problems.map(({ place, message }) => `${place.line} ${message}`)
}

const listener = (url, more = {}) => ({ listeners: [{ url, ...more }] })
const der = (pem) => Buffer.from(pem.replace(/-----[^-]+-----/g, ''), 'base64')
const secure = (tls) => listener('mqtts://127.0.0.1:0', { tls: { ...SERVER_TLS, ...tls } })

test.for([
  [/^3 listeners\[0\].tls has no effect on mqtt:.* mqtts:/, listener('mqtt://a', { tls: SERVER_TLS })],
  [/^2 listeners\[0\].url is wss:\/\/, which needs tls/, listener('wss://a')],
  [/^3 listeners\[0\].origins has no effect/, listener('mqtt://a', { origins: 'https://a' })],
  [/^3 listeners\[0\].forwardedFor has no effect/, listener('mqtt://a', { forwardedFor: { trust: '::1' } })],
  [/origins holds "a.test", which is no origin/, listener('ws://a', { origins: 'a.test' })],
  [/origins holds "https:\/\/\*.a.test"/, listener('ws://a', { origins: 'https://*.a.test' })],
  [/url has a path/, listener('mqtt://a/mqtt')],
  [/^6 listeners\[0\].tls.clientCert needs ca/, secure({ clientCert: 'required' })],
  [/tls.ca has no effect without clientCert/, secure({ ca: 'ca.crt' })],
  [
    /^3 listeners\[1\].url .*listeners\[0\] has that port/,
    { listeners: [{ url: 'mqtt://a' }, { url: 'ws://a:1883' }] },
  ],
  [/^3 broker.proxyProtocol has no effect/, { broker: { url: 'embedded', proxyProtocol: true } }],
  [/broker.tls.cert needs key/, { broker: { url: 'mqtts://a', tls: { cert: 'a' } } }],
  [/^4 listeners\[0\].broker.url has port 0/, listener('mqtt://a', { broker: { url: 'mqtt://a:0' } })],
])('%s', async ([expected, config]) => {
  expect(await problems(config)).toEqual([expect.stringMatching(expected)])
})

test('credentials in URLs are refused, each of them, and not shown', async () => {
  const found = await problems({ ...listener('ws://user:hunter2@a'), broker: { url: 'mqtt://user:hunter2@a' } })
  expect(found).toEqual(Array(2).fill(expect.stringContaining('use broker.username')))
  expect(found.join()).not.toContain('hunter2')
})

needs('openssl').for([
  [/^5 listeners\[0\].tls.key .* is not the key of/, () => ({ 'tls.key': pki().device.key })],
  [/tls.key .* holds no private key/, () => ({ 'tls.key': pki().server.cert })],
  [/tls.key .* is encrypted/, () => ({ 'tls.key': '-----BEGIN ENCRYPTED PRIVATE KEY-----' })],
  [/^4 listeners\[0\].tls.cert .* holds no certificate/, () => ({ 'tls.crt': pki().server.key })],
  [/tls.ca .* cut short/, () => ({ 'ca.crt': pki().ca.cert + pki().ca.cert.slice(0, 99) })],
  [/tls.ca .* damaged certificate/, () => ({ 'ca.crt': pki().ca.cert.replace(/\n.*\n/, '\n') })],
  [/tls.crl .* a CRL has expired \(20.*is refused/, () => ({ 'ca.crl': pki().ca.crl([], { days: -1 }) })],
  [/tls.crl .* no CRL signed by the CA/, () => ({ 'ca.crl': certificateAuthority('Other CA').crl() })],
  [
    /tls.cert .* a certificate has expired/,
    () => {
      const { cert, key } = pki().ca.issue('old', { days: -1 })
      return { 'tls.crt': cert, 'tls.key': key, 'ca.crl': pki().ca.crl() }
    },
  ],
  [/DER .* convert it to PEM.*CRL/, () => ({ 'ca.crl': der(pki().ca.crl()) })],
  [/DER .* convert it to PEM/, () => ({ 'tls.crt': der(pki().server.cert) })],
  [
    /convert it to PEM.*key/,
    () => ({ 'tls.key': generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'der' }) }),
  ],
  [/tls.crl .* holds no CRL/, () => ({ 'ca.crl': pki().ca.cert })],
  [
    /tls.crl .* damaged CRL/,
    () => ({
      'ca.crl': pki()
        .ca.crl()
        .replace(/\n.*\n/, '\n'),
    }),
  ],
])('%s', async ([expected, files]) => {
  const config = secure({ ca: 'ca.crt', crl: 'ca.crl', clientCert: 'required' })
  expect(await problems(config, { ...pki().files, 'ca.crl': '', ...files() })).toEqual([
    expect.stringMatching(expected),
  ])
})

test('a port in use passes the check, which binds none, and stops the listener with one line', async () => {
  const { url } = await serving()
  await checkTransports(configured(listener(url)).load())
  await expect(listening({ url })).rejects.toThrow(/^\S+mproxy.yaml:2:\d+ .*cannot listen on mqtt:.*already in use.*$/)
})

const between = (own, broker) => ({ ...listener(`mqtt://${own}`), broker: { url: `mqtt://${broker}` } })

test.for([
  ['127.0.0.1:1883', '127.0.0.1'],
  ['a.test', 'A.test'],
  ['127.0.0.1', 'localhost'],
  ['127.0.0.1', '0.0.0.0'],
  ['0.0.0.0', '127.0.0.2'],
  ['0.0.0.0', 'localhost'],
  ['[::]', '127.0.0.1'],
  ['[::]', '[0:0::1]'],
])('a listener on %s with a broker at %s is refused, by a check and by a start', async ([own, broker]) => {
  const config = between(own, broker)
  expect(await problems(config)).toEqual([expect.stringMatching(/^4 broker.url .* would dial itself/)])
  await expect(openBroker(['broker'], configured(config).load(), transportContext())).rejects.toThrow('dial itself')
})

test.for([
  ['0.0.0.0', '127.0.0.1:1884'],
  ['0.0.0.0', 'broker.test'],
  ['0.0.0.0', '[::1]'],
  ['127.0.0.2', '127.0.0.1'],
])('a listener on %s may have a broker at %s', async ([own, broker]) => {
  await expect(checkTransports(configured(between(own, broker)).load())).resolves.toBeUndefined()
})
