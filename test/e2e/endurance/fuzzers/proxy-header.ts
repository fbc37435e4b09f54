import assert from 'node:assert/strict'
import { isIP } from 'node:net'
import { formatProxyHeader, ProxyHeaderError, parseProxyHeader } from '../../../../src/transport/proxy-header.ts'
import { bytes, str, u32 } from '../../../support/frames.ts'
import { mutate, unlessRefused } from './mutate.ts'

// Addresses that are set aside for documentation. They are only parsed.
const ADDRESSES = {
  TCP4: ['192.0.2.1', '198.51.100.255'],
  TCP6: ['2001:db8::1', '::', '::ffff:192.0.2.1', '2001:DB8:0:0:1::'],
}

function text(random) {
  const protocol = random.pick(['TCP4', 'TCP6'])
  const fields = [
    protocol,
    random.pick(ADDRESSES[protocol]),
    random.pick(ADDRESSES[protocol]),
    random.below(65_536),
    1883,
  ]
  return Buffer.from(`PROXY ${random.oneIn(8) ? 'UNKNOWN' : fields.join(' ')}\r\n`)
}

function binary(random, change) {
  const [family, size] = random.pick([
    [0x11, 12],
    [0x21, 36],
    [0x31, 216],
    [0, 0],
  ])
  const tlv = (type, ...parts) => bytes([type], str(bytes(...parts)))
  const ssl = tlv(0x20, [random.below(8)], u32(random.below(2)), tlv(0x21, 'TLSv1.3'), tlv(0x22, 'gerät-1'))
  const body = bytes(random.bytes(size), change(bytes(tlv(0x02, 'host'), random.oneIn(4) ? [] : ssl)))
  return bytes('\r\n\r\n\0\r\nQUIT\n', [random.oneIn(8) ? 0x20 : 0x21, family], str(body))
}

const outcome = (input) => unlessRefused(ProxyHeaderError, () => parseProxyHeader(input) ?? 'incomplete') ?? 'refused'

export function fuzzProxyHeader(random, note) {
  const valid = random.oneIn(2) ? text(random) : binary(random, (tlvs) => tlvs)
  const header = random.pick([
    () => valid,
    () => mutate(random, valid),
    () => binary(random, (tlvs) => mutate(random, tlvs)),
  ])()
  const input = bytes(header, random.bytes(random.below(20)))
  note('the input', input)
  const whole = outcome(input)
  if (header === valid) assert.equal(whole.length, valid.length)
  const cut = random.below(input.length + 1)
  const early = outcome(input.subarray(0, cut))
  const hasAll = typeof whole !== 'string' && cut >= whole.length
  if (hasAll || early !== 'incomplete') assert.deepEqual(early, whole, `a cut at ${cut} changes the outcome`)
  if (typeof whole === 'string') return whole
  const { length, source, commonName = '' } = whole
  assert.ok(length <= input.length && !commonName.includes('\0'))
  if (source) {
    assert.ok(isIP(source.address) && Number.isInteger(source.port) && source.port <= 0xffff)
    assert.deepEqual(parseProxyHeader(formatProxyHeader({ source, destination: source })).source, source)
  }
  return 'accepted'
}
