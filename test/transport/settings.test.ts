import { expect, test } from 'vitest'
import { ConfigError } from '../../src/config/problem.ts'
import { checkTransports } from '../../src/transport/check.ts'
import { needs } from '../support/programs.ts'
import { configured, listening, pki, SERVER_TLS, serving } from './harness.ts'

async function problems(config, files = {}) {
  const error = await checkTransports(configured(config, files).load()).catch((thrown) => thrown)
  expect(error).toBeInstanceOf(ConfigError)
  return error.problems.map(({ place, message }) => `${place.line} ${message}`)
}

const listener = (url, more = {}) => ({ listeners: [{ url, ...more }] })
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
