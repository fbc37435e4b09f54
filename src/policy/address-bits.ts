import { isIP } from 'node:net'

// An address is written as its family and then its bits, so that a network is a prefix of each address in it, and is
// matched and indexed as `dev-*` is.

const MAPPED_IPV4 = `6${'0'.repeat(80)}${'1'.repeat(16)}`
const MAX_REMEMBERED = 4096
const remembered = new Map<string, string>()

// Looked up, since a file of bans may hold 100,000 networks.
const BYTES = Array.from({ length: 256 }, (_, byte) => byte.toString(2).padStart(8, '0'))

const ipv4Bits = (address: string): string =>
  address
    .split('.')
    .map((byte) => BYTES[Number(byte)])
    .join('')

function groupBits(group: string): string {
  if (group.includes('.')) return ipv4Bits(group)
  const value = Number.parseInt(group, 16)
  return `${BYTES[value >> 8]}${BYTES[value & 255]}`
}

function ipv6Bits(address: string): string {
  const [head = '', tail = ''] = address
    .replace(/%.*/, '')
    .split('::')
    .map((half) => half.split(':').filter(Boolean).map(groupBits).join(''))
  return head + tail.padStart(128 - head.length, '0')
}

/** What each address of a network such as `10.0.0.0/8` starts with. `::ffff:10.0.0.1` counts as `10.0.0.1`. */
export function networkBits(network: string): string {
  const [address = '', length = 128] = network.split('/')
  const whole = isIP(address) === 4 ? `4${ipv4Bits(address)}` : `6${ipv6Bits(address)}`
  const bits = whole.slice(0, 1 + Number(length))
  return bits.startsWith(MAPPED_IPV4) ? `4${bits.slice(MAPPED_IPV4.length)}` : bits
}

/** Undefined for what is no IP address. */
export function addressBits(address: string): string | undefined {
  let bits = remembered.get(address)
  if (bits === undefined && isIP(address) !== 0) {
    if (remembered.size === MAX_REMEMBERED) remembered.clear()
    bits = networkBits(address)
    remembered.set(address, bits)
  }
  return bits
}
