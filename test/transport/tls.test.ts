import { execFileSync } from 'node:child_process'
import { X509Certificate } from 'node:crypto'
import { once } from 'node:events'
import { join } from 'node:path'
import tls from 'node:tls'
import { expect, onTestFinished, vi } from 'vitest'
import { certificateAuthority, lazily } from '../support/certificates.ts'
import { folderWith, needs } from '../support/programs.ts'
import {
  CONNACK,
  connectPacket,
  dialing,
  listening,
  nth,
  PINGREQ,
  pki,
  record,
  SERVER_TLS,
  tcp,
  watched,
  websocket,
} from './harness.ts'

const test = needs('openssl')
const other = lazily(() => certificateAuthority('Other CA'))
const second = lazily(() => pki().ca.issue('device-2'))
const emptyCrl = lazily(() => pki().ca.crl())

const secured = (settings = {}, files = {}, scheme = 'mqtts') =>
  listening(
    { url: `${scheme}://127.0.0.1:0`, tls: { ...SERVER_TLS, ...settings } },
    { files: { ...pki().files, ...files } },
  )
const MUTUAL = { ca: 'ca.crt', clientCert: 'required' }
const withCrl = (crl, files = {}, scheme = 'mqtts') =>
  secured({ ...MUTUAL, crl: 'ca.crl' }, { 'ca.crl': crl, ...files }, scheme)
const connect = (port, options = {}) => watched(tls.connect({ port, host: '127.0.0.1', ca: pki().ca.cert, ...options }))

test('a verified certificate becomes the peer’s', async () => {
  const { port, accepted } = await secured(MUTUAL)
  connect(port, pki().device)
  const { serialNumber, fingerprint256, validTo } = new X509Certificate(pki().device.cert)
  expect((await nth(accepted)).peer.certificate).toEqual({
    subject: { O: 'Acme', CN: 'device-1' },
    issuer: { CN: 'Test CA' },
    subjectAltName: expect.stringContaining('DNS:localhost'),
    serialNumber,
    fingerprint256,
    validTo: new Date(validTo),
  })
})

test.for([
  ['its own certificate', 30],
  ['its CA', 500],
])('a client is disconnected when %s expires', async ([, days]) => {
  const { port, accepted } = await secured(MUTUAL)
  const device = pki().ca.issue('device', { days })
  const end = Math.min(...[device, pki().ca].map(({ cert }) => Date.parse(new X509Certificate(cert).validTo)))
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] })
  onTestFinished(() => void vi.useRealTimers())
  connect(port, device)
  while (accepted.length === 0) await new Promise((resolve) => setImmediate(resolve))
  vi.advanceTimersByTime(end - Date.now() - 1)
  expect(accepted[0].revoked).toEqual([])
  vi.advanceTimersByTime(1)
  expect(accepted[0].revoked).toEqual(['the client certificate has expired'])
})

test('with clientCert: optional, a device may bring none, but not a bad one', async () => {
  const { port, accepted, warning } = await secured({ ...MUTUAL, clientCert: 'optional' })
  await connect(port, other().issue('impostor')).gone
  expect(await warning()).toMatchObject({ subject: 'CN=impostor', reason: expect.stringContaining('trusted CA') })
  expect(accepted).toEqual([])
  connect(port)
  expect((await nth(accepted)).peer.certificate).toBeUndefined()
})

test.for([
  ['sent no client certificate', () => ({})],
  ['certificate has expired', () => pki().ca.issue('old', { days: -1 })],
  ['not meant for this use', () => ({ cert: other().cert, key: other().key })],
  ['shares no TLS version', () => ({ minVersion: 'TLSv1', maxVersion: 'TLSv1.1', ciphers: 'DEFAULT@SECLEVEL=0' })],
  ['trust', () => ({ ca: other().cert })],
])('a failed handshake is logged: %s', async ([reason, options]) => {
  const { port, accepted, warning, stats } = await secured(MUTUAL)
  await connect(port, options()).gone
  expect(await warning()).toMatchObject({
    msg: 'TLS handshake failed',
    address: '127.0.0.1',
    reason: expect.stringContaining(reason),
  })
  expect([accepted, stats.handshakeFailures]).toEqual([[], 1])
})

test('plain MQTT on a TLS port is named as such', async () => {
  const { port, warning } = await secured()
  ;(await tcp(port)).write(connectPacket('a'))
  expect((await warning()).reason).toBe('the peer speaks plain MQTT, without TLS')
})

test('a probe that shakes hands on wss and leaves is no failure', async () => {
  const { port, lines, warnings } = await secured({}, {}, 'wss')
  const probe = connect(port).on('secureConnect', () => probe.end())
  await nth(lines)
  expect(warnings()).toEqual([])
})

test('an expired CRL admits nobody, and the log says why', async () => {
  const { port, warning, folder } = await withCrl(pki().ca.crl([], { days: -1 }))
  expect(await warning()).toMatchObject({ level: 50, msg: 'a CRL has expired', file: join(folder, 'ca.crl') })
  connect(port, pki().device)
  expect((await warning(1)).reason).toContain('the CRL has expired')
})

test('a CRL’s next update is its expiry, and an old CRL beside the new one does not count', async () => {
  const { prepare, stats, folder, warnings } = await withCrl(emptyCrl())
  const daysLeft = () => Math.round((stats.certificateExpiry.get(join(folder, 'ca.crl')) - Date.now()) / 864e5)
  expect(daysLeft()).toBe(30)
  prepare({ 'ca.crl': pki().ca.crl([], { days: -1 }) + pki().ca.crl([], { days: 7 }) })()
  expect([daysLeft(), warnings()]).toEqual([7, []])
})

test('a CRL of another CA changes nothing, even where that has the same name', async () => {
  const { port, prepare, accepted } = await withCrl(emptyCrl())
  for (const stranger of [other(), certificateAuthority()]) {
    expect(() => prepare({ 'ca.crl': stranger.crl() })).toThrow('holds no CRL signed by the CA "CN=Test CA"')
  }
  expect(() => prepare({ 'ca.crl': emptyCrl(), 'ca.crt': pki().ca.cert + other().cert })).toThrow('CN=Other CA')
  connect(port, pki().device)
  await nth(accepted)
})

test.for(['rsa:2048', 'ed25519'])('the CRL of a CA with %s is known by its signature', async (kind) => {
  const cwd = folderWith({ index: '', config: '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=default' })
  const openssl = (line) => execFileSync('openssl', line.split(' '), { cwd, encoding: 'utf8', stdio: 'pipe' })
  const [first, again] = [1, 2].map(() => {
    openssl(`req -x509 -newkey ${kind} -nodes -subj /CN=CA -keyout key -out cert`)
    const crl = openssl('ca -config config -keyfile key -cert cert -gencrl -crldays 20000')
    return { 'ca.crt': openssl('x509 -in cert'), crl }
  })
  const { prepare, warnings } = await withCrl(first.crl, { 'ca.crt': first['ca.crt'] })
  expect(warnings()).toEqual([])
  expect(() => prepare({ 'ca.crl': again.crl })).toThrow('holds no CRL signed by')
})

test.for(['TLSv1.2', 'TLSv1.3'])(
  'a new CRL ends the revoked client alone, which cannot resume in %s',
  async (maxVersion) => {
    const { port, accepted, prepare, warning } = await withCrl(emptyCrl())
    const device = connect(port, { ...pki().device, maxVersion })
    let session: Buffer | undefined
    device.on('session', (ticket) => {
      session = ticket
    })
    const revoked = await nth(accepted)
    revoked.link.write([CONNACK])
    await once(device, 'data')
    const innocent = connect(port, second())
    const kept = await nth(accepted, 1)

    const commit = prepare({ 'ca.crl': pki().ca.crl([pki().device]) })
    expect(revoked.revoked).toEqual([])
    commit()
    expect([revoked.revoked, kept.revoked]).toEqual([['the client certificate is revoked'], []])
    innocent.write(PINGREQ)
    expect(await nth(kept.chunks)).toEqual(PINGREQ)

    await connect(port, { ...pki().device, maxVersion, session: session ?? device.getSession() }).gone
    expect(await warning()).toMatchObject({
      subject: 'O=Acme, CN=device-1',
      reason: expect.stringContaining('revoked'),
    })
    expect(accepted).toHaveLength(2)
  },
)

test('a client that is revoked between its handshake and its upgrade is refused', async () => {
  const { port, url, accepted, prepare, warning } = await withCrl(emptyCrl(), {}, 'wss')
  const socket = connect(port, { ...pki().device, maxVersion: 'TLSv1.2' })
  await once(socket, 'secureConnect')
  prepare({ 'ca.crl': pki().ca.crl([pki().device]) })()
  websocket(url, 'mqtt', { createConnection: () => socket }).catch(() => {})
  expect((await warning()).reason).toContain('revoked')
  expect(accepted).toEqual([])
})

test.for(['TLSv1.2', 'TLSv1.3'])('revoking an intermediate CA ends its %s clients', async (maxVersion) => {
  const { ca } = pki()
  const factory = certificateAuthority('Factory CA', ca)
  const { cert, key } = factory.issue('device-3')
  const own = factory.crl()
  const { port, accepted, prepare } = await withCrl(emptyCrl() + own)
  connect(port, { cert: cert + factory.cert, key, maxVersion })
  const seen = await nth(accepted)
  prepare({ 'ca.crl': own + ca.crl([factory]) })()
  expect(seen.revoked).toHaveLength(1)
})

test('a new certificate and CA serve new clients, keep the old ones, and move the expiry', async () => {
  const { port, accepted, prepare, stats, folder } = await secured(MUTUAL)
  const early = connect(port, pki().device)
  const seen = await nth(accepted)
  const renewed = pki().ca.issue('renewed', { days: 90 })
  const expiry = () => stats.certificateExpiry.get(join(folder, 'tls.crt'))
  expect(expiry()).toBe(Date.parse(new X509Certificate(pki().server.cert).validTo))

  expect(() => prepare({ 'tls.crt': renewed.cert })).toThrow('is not the key of')
  prepare({ 'tls.key': renewed.key, 'ca.crt': other().cert })()
  expect(expiry()).toBe(Date.parse(new X509Certificate(renewed.cert).validTo))
  const late = connect(port, other().issue('newcomer'))
  await nth(accepted, 1)
  expect(late.getPeerCertificate().subject.CN).toBe('renewed')
  early.write(PINGREQ)
  expect([await nth(seen.chunks), seen.revoked]).toEqual([PINGREQ, []])
})

test('an expired certificate is served, with a warning', async () => {
  const { cert, key } = pki().ca.issue('server', { days: -1 })
  const { warning, folder } = await secured({}, { 'tls.crt': cert, 'tls.key': key })
  expect(await warning()).toMatchObject({ msg: 'a certificate has expired', file: join(folder, 'tls.crt') })
})

test('a broker is verified unless verify is false', async () => {
  const { url } = await secured()
  await expect((await dialing({ url })).dial()).rejects.toThrow('not signed by a trusted CA')
  const misnamed = await dialing({ url, tls: { ca: 'ca.crt', servername: 'elsewhere.test' } }, pki())
  await expect(misnamed.dial()).rejects.toThrow('for another name')
  record(await (await dialing({ url, tls: { verify: false } })).dial())
})

test('a broker is told its name and shown mproxy’s certificate, which reloads', async () => {
  const { port, accepted } = await secured(MUTUAL)
  const filesOf = ({ cert, key }) => ({ 'ca.crt': pki().ca.cert, 'own.crt': cert, 'own.key': key })
  const broker = await dialing(
    { url: `mqtts://localhost:${port}`, tls: { ca: 'ca.crt', cert: 'own.crt', key: 'own.key' } },
    { files: filesOf(pki().device) },
  )
  record(await broker.dial())
  expect((await nth(accepted)).link.socket.servername).toBe('localhost')
  broker.prepare(filesOf(second()))()
  record(await broker.dial())
  await nth(accepted, 1)
  expect(accepted.map(({ peer }) => peer.certificate.subject.CN)).toEqual(['device-1', 'device-2'])
  expect(broker.stats.certificateExpiry.size).toBe(2)
})

test('a broker’s alert after a TLS 1.3 handshake is the link’s error, in plain words', async () => {
  const server = tls.createServer({ ...pki().server, ca: pki().ca.cert, requestCert: true, minVersion: 'TLSv1.3' })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close())
  const broker = await dialing({ url: `mqtts://127.0.0.1:${server.address().port}`, tls: { ca: 'ca.crt' } }, pki())
  const seen = record(await broker.dial())
  await expect.poll(() => seen.events).toContain('end')
  expect(seen.error.message).toMatch(/^the peer demands a client certificate; see tls.cert \(\w+\)$/)
})
