import { once } from 'node:events'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { canonicalAddress } from '../../src/transport/addresses.ts'
import { formatProxyHeader, ProxyHeaderError, parseProxyHeader } from '../../src/transport/proxy-header.ts'
import { needs } from '../support/programs.ts'
import { connectPacket, dialing, listening, nth, PINGREQ, pki, record, SERVER_TLS, tcp } from './harness.ts'

const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)))
const sized = (value) => bytes([value.length >> 8, value.length & 0xff], value)
const tlv = (type, ...parts) => bytes([type], sized(bytes(...parts)))
const binary = (command, protocol, ...parts) =>
  bytes('\r\n\r\n\0\r\nQUIT\n', [command, protocol], sized(bytes(...parts)))
const ADDRESSES = [203, 0, 113, 7, 10, 0, 0, 1, 0x12, 0x67, 0x07, 0x5b]
const SOURCE = { address: '203.0.113.7', port: 4711 }
const withTls = (client, verify, name = 'device-1') =>
  binary(
    0x21,
    0x11,
    ADDRESSES,
    tlv(0x02, 'sni'),
    tlv(0x20, [client, 0, 0, 0, verify], tlv(0x21, 'TLSv1.3'), tlv(0x22, name)),
  )
const TEXT = bytes('PROXY TCP4 203.0.113.7 10.0.0.1 4711 1883\r\n')

const VALID = [
  ['version 1', TEXT, { source: SOURCE }],
  ['version 1, IPv6', bytes('PROXY TCP6 2001:DB8:0::1 ::1 1 2\r\n'), { source: { address: '2001:db8::1', port: 1 } }],
  ['version 1, mapped IPv4', bytes('PROXY TCP6 ::ffff:203.0.113.7 ::1 4711 2\r\n'), { source: SOURCE }],
  ['version 1, unknown', bytes('PROXY UNKNOWN whatever\r\n'), {}],
  ['version 2', binary(0x21, 0x11, ADDRESSES), { source: SOURCE }],
  ['LOCAL', binary(0x20, 0x11, ADDRESSES), {}],
  ['a Unix socket', binary(0x21, 0x31, Buffer.alloc(216)), {}],
  ['a verified certificate', withTls(0x03, 0), { source: SOURCE, commonName: 'device-1' }],
  ['a certificate of a resumed session', withTls(0x05, 0), { source: SOURCE, commonName: 'device-1' }],
  ['a certificate that failed', withTls(0x07, 1), { source: SOURCE }],
  ['a name without a certificate', withTls(0x01, 0), { source: SOURCE }],
  ['a name without TLS', withTls(0x06, 0), { source: SOURCE }],
]

test.for(VALID)('%s is read once it is whole', ([, header, meaning]) => {
  for (let end = 0; end < header.length; end++) expect(parseProxyHeader(header.subarray(0, end))).toBeUndefined()
  expect(parseProxyHeader(bytes(header, PINGREQ))).toEqual({ length: header.length, ...meaning })
})

test.for([
  ['does not start with', bytes([0x10])],
  ['no line end', bytes('PROXY ', 'a'.repeat(101))],
  ['unknown protocol', bytes('PROXY UDP4 1.1.1.1 1.1.1.1 1 1\r\n')],
  ['invalid address', bytes('PROXY TCP4 ::1 ::1 1 1\r\n')],
  ['invalid port', bytes('PROXY TCP4 1.1.1.1 1.1.1.1 65536 1\r\n')],
  ['unknown version', binary(0x31, 0x11, ADDRESSES)],
  ['other than TCP', binary(0x21, 0x12, ADDRESSES)],
  ['too short', binary(0x21, 0x21, ADDRESSES)],
  ['longer than', binary(0x21, 0x11, Buffer.alloc(60_000)).subarray(0, 16)],
  ['truncated TLV', binary(0x21, 0x11, ADDRESSES, [0x20, 0, 9, 1])],
  ['not text', withTls(0x03, 0, 'admin\0.evil')],
])('a bad header is refused: %s', ([reason, header]) => {
  expect(() => parseProxyHeader(header)).toThrow(reason)
})

test('a damaged header gives a result or a ProxyHeaderError, nothing else', () => {
  const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 })
  const property = fc.property(fc.constantFrom(...VALID), damage, ([, header], changes) => {
    const damaged = Buffer.from(header)
    for (const [at, value] of changes) damaged[at % damaged.length] = value
    try {
      expect(parseProxyHeader(damaged)?.length ?? 0).toBeLessThanOrEqual(damaged.length)
    } catch (error) {
      expect(error).toBeInstanceOf(ProxyHeaderError)
    }
  })
  fc.assert(property, { seed: 1, numRuns: 3000 })
})

test('a header that mproxy writes names the address that it was given', () => {
  const address = fc.oneof(fc.ipV4(), fc.ipV6())
  const property = fc.property(address, address, fc.nat(0xffff), (from, to, port) => {
    const header = formatProxyHeader({ source: { address: from, port }, destination: { address: to, port: 1883 } })
    expect(parseProxyHeader(header)).toEqual({
      length: header.length,
      source: { address: canonicalAddress(from), port },
    })
  })
  fc.assert(property, { seed: 1, numRuns: 500 })
  expect(formatProxyHeader({ source: SOURCE, destination: { address: '10.0.0.1', port: 1883 } })).toEqual(VALID[4][1])
})

const behindIngress = (trust = '127.0.0.0/8') => listening({ url: 'mqtt://127.0.0.1:0', proxyProtocol: { trust } })

test('a header may arrive in pieces, with data and the end right behind it', async () => {
  const { port, accepted } = await behindIngress()
  const ingress = await tcp(port)
  const header = withTls(0x03, 0)
  for (const byte of header.subarray(0, -1)) {
    ingress.write(Buffer.from([byte]))
    await new Promise(setImmediate)
  }
  ingress.end(bytes(header.subarray(-1), PINGREQ))
  const seen = await nth(accepted)
  await expect.poll(() => seen.events).toEqual(['data', 'end'])
  expect(seen.bytes()).toEqual(PINGREQ)
  expect(seen.peer).toMatchObject({ ...SOURCE, certificate: { subject: { CN: 'device-1' } } })
})

test('a trusted peer without a header is refused', async () => {
  const { port, accepted, warning } = await behindIngress()
  await (await tcp(port)).end(connectPacket('a')).gone
  expect([(await warning()).reason, accepted]).toEqual([expect.stringContaining('does not start with'), []])
})

test('a stranger is refused, header or not, but may probe', async () => {
  const { port, accepted, warnings } = await behindIngress('10.0.0.0/8')
  await once((await tcp(port)).end(), 'close')
  for (const start of [TEXT, connectPacket('a')]) await (await tcp(port)).end(start).gone
  expect(warnings()).toMatchObject(Array(2).fill({ address: '127.0.0.1', reason: expect.stringContaining('trust') }))
  expect(accepted).toEqual([])
})

needs('openssl').for(['mqtt', 'mqtts', 'ws', 'wss'])('the header goes out and comes in before %s', async (scheme) => {
  const secure = scheme === 'mqtts' || scheme === 'wss'
  const { url, accepted, warnings } = await listening(
    { url: `${scheme}://127.0.0.1:0`, tls: secure ? SERVER_TLS : undefined, proxyProtocol: { trust: '127.0.0.1' } },
    pki(),
  )
  const broker = await dialing({ url, proxyProtocol: true, tls: secure ? { ca: 'ca.crt' } : undefined }, pki())
  for (const [peer, expected] of [
    [{ ...SOURCE, listener: 'mqtt://0.0.0.0:1883' }, SOURCE],
    [undefined, { address: '127.0.0.1' }],
  ]) {
    const { link } = record(await broker.dial(peer))
    link.write([PINGREQ])
    await expect.poll(() => accepted.at(-1)?.bytes()).toEqual(PINGREQ)
    expect(accepted.pop().peer).toMatchObject(expected)
  }
  expect(warnings()).toEqual([])
})
