import { BlockList, isIP, isIPv4, isIPv6, SocketAddress } from 'node:net'

/** An IPv4 peer of a dual-stack socket appears as `::ffff:a.b.c.d`. */
export const unmapped = (address: string): string =>
  address.startsWith('::ffff:') && address.includes('.') ? address.slice(7) : address

/** The one spelling of an address that someone else wrote, or undefined where it is none. */
export function canonicalAddress(text: string): string | undefined {
  const family = text.includes('%') ? 0 : isIP(text)
  if (family === 6) return unmapped(new SocketAddress({ address: text, family: 'ipv6' }).address)
  return family === 4 ? text : undefined
}

export type Trust = (address: string) => boolean

const familyOf = (address: string) => (isIPv6(address) ? 'ipv6' : 'ipv4')

export function trusting(networks: readonly string[]): Trust {
  const list = new BlockList()
  for (const network of networks) {
    const [address = '', bits] = network.split('/')
    if (bits === undefined) list.addAddress(address, familyOf(address))
    else list.addSubnet(address, Number(bits), familyOf(address))
  }
  return (address) => list.check(address, familyOf(address))
}

/**
 * Who is behind `peer`, by X-Forwarded-For. Each proxy appends the address that it saw, so the rightmost hop that is
 * not trusted is the last one that a trusted proxy vouches for. What stands to its left, the device may have made up.
 */
export function forwardedAddress(peer: string, header: string, trusted: Trust): string {
  let address = peer
  for (const hop of header.split(',').reverse()) {
    if (!trusted(address)) break
    // Some load balancers append the port.
    const next = canonicalAddress(hop.trim().replace(/^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$/, '$1$2'))
    if (!next) break
    address = next
  }
  return address
}

/** The 4 or 16 bytes of a valid address, without its zone. */
export function addressBytes(address: string): Buffer {
  if (isIPv4(address)) return Buffer.from(address.split('.').map(Number))
  // A URL spells every IPv6 address in hex groups alone.
  const text = new URL(`http://[${address.replace(/%.*/, '')}]`).hostname.slice(1, -1)
  const [head = '', tail = ''] = text.split('::').map((half) =>
    half
      .split(':')
      .map((group) => group.padStart(4, '0'))
      .join(''),
  )
  return Buffer.from(head.padEnd(32 - tail.length, '0') + tail, 'hex')
}
