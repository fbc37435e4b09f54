// The PROXY protocol, versions 1 and 2: https://www.haproxy.org/download/2.6/doc/proxy-protocol.txt
import { isUtf8 } from 'node:buffer'
import { isIP } from 'node:net'
import { addressBytes, canonicalAddress } from './addresses.ts'

export interface Address {
  address: string
  port: number
}

export interface ProxyHeader {
  /** In bytes; what follows is the device's. */
  length: number
  /** Absent where the ingress speaks for itself, as in a health check, or names no IP address. */
  source?: Address
  /** Of a client certificate that the ingress verified. */
  commonName?: string
}

export class ProxyHeaderError extends Error {}

const V1_SIGNATURE = Buffer.from('PROXY ')
const V1_LONGEST = 107
const V2_SIGNATURE = Buffer.from('\r\n\r\n\0\r\nQUIT\n')
const V2_FIXED = 16
/** The format allows 64 KiB; this holds a certificate or two among the TLVs. */
const V2_LONGEST = 16 * 1024
const LOCAL = 0x20
const PROXY = 0x21
const TCP4 = 0x11
const TCP6 = 0x21
/** By address family: unspecified, IPv4, IPv6, Unix. */
const ADDRESS_BLOCK = [0, 12, 36, 216]
const TLV_SSL = 0x20
const TLV_SSL_CN = 0x22
const CLIENT_SSL = 0x01
const CLIENT_CERT = 0x02 | 0x04

/** Reads the header at the start of `bytes`. Undefined means that more is needed; throws only ProxyHeaderError. */
export function parseProxyHeader(bytes: Buffer): ProxyHeader | undefined {
  if (agrees(bytes, V2_SIGNATURE)) return parseBinary(bytes)
  if (agrees(bytes, V1_SIGNATURE)) return parseText(bytes)
  throw new ProxyHeaderError('the connection does not start with a PROXY header')
}

function agrees(bytes: Buffer, signature: Buffer): boolean {
  const length = Math.min(bytes.length, signature.length)
  return signature.compare(bytes, 0, length, 0, length) === 0
}

const malformed = (what: string) => new ProxyHeaderError(`the PROXY header ${what}`)

function parseText(bytes: Buffer): ProxyHeader | undefined {
  const end = bytes.subarray(0, V1_LONGEST).indexOf('\r\n')
  if (end < 0) {
    if (bytes.length < V1_LONGEST) return undefined
    throw malformed('has no line end')
  }
  const length = end + 2
  const [, protocol, ...fields] = bytes.toString('latin1', 0, end).split(' ')
  if (protocol === 'UNKNOWN') return { length }
  if (protocol !== 'TCP4' && protocol !== 'TCP6') throw malformed('names an unknown protocol')
  const [from = '', to = '', ...ports] = fields
  const address = canonicalAddress(from)
  const family = protocol === 'TCP4' ? 4 : 6
  if (!address || isIP(from) !== family || !isIP(to)) throw malformed('has an invalid address')
  if (ports.length !== 2 || !ports.every((port) => /^(0|[1-9]\d*)$/.test(port) && Number(port) <= 0xffff)) {
    throw malformed('has an invalid port')
  }
  return { length, source: { address, port: Number(ports[0]) } }
}

function parseBinary(bytes: Buffer): ProxyHeader | undefined {
  if (bytes.length < V2_FIXED) return undefined
  const command = bytes.readUInt8(12)
  const protocol = bytes.readUInt8(13)
  const length = V2_FIXED + bytes.readUInt16BE(14)
  if (command !== LOCAL && command !== PROXY) throw malformed('has an unknown version or command')
  if (length > V2_LONGEST) throw malformed(`is longer than ${V2_LONGEST} bytes`)
  if (bytes.length < length) return undefined
  if (command === LOCAL) return { length }

  const block = ADDRESS_BLOCK[protocol >> 4]
  if (block === undefined || (protocol & 0x0f) > 1) throw malformed('names a protocol other than TCP')
  const body = bytes.subarray(V2_FIXED, length)
  if (body.length < block) throw malformed('is too short for its addresses')
  const header: ProxyHeader = { length }
  if (block === 0) return header
  if (protocol === TCP4) header.source = { address: body.subarray(0, 4).join('.'), port: body.readUInt16BE(8) }
  if (protocol === TCP6) header.source = { address: ipv6Text(body), port: body.readUInt16BE(32) }
  const commonName = verifiedName(findTlv(body.subarray(block), TLV_SSL))
  if (commonName) header.commonName = commonName
  return header
}

function findTlv(bytes: Buffer, type: number): Buffer | undefined {
  let found: Buffer | undefined
  for (let at = 0; at < bytes.length; ) {
    const end = at + 3 + (at + 3 <= bytes.length ? bytes.readUInt16BE(at + 1) : 0)
    if (end > bytes.length) throw malformed('has a truncated TLV')
    if (bytes[at] === type) found ??= bytes.subarray(at + 3, end)
    at = end
  }
  return found
}

function verifiedName(ssl: Buffer | undefined): string | undefined {
  if (!ssl) return undefined
  if (ssl.length < 5) throw malformed('has a truncated TLV')
  const client = ssl.readUInt8(0)
  const name = findTlv(ssl.subarray(5), TLV_SSL_CN)
  if (!name || !(client & CLIENT_SSL) || !(client & CLIENT_CERT) || ssl.readUInt32BE(1) !== 0) return undefined
  // Decoding would give different names the same replacement characters.
  if (!isUtf8(name) || name.includes(0)) throw malformed('has a certificate name that is not text')
  return name.toString()
}

function ipv6Text(bytes: Buffer): string {
  const full = bytes.toString('hex', 0, 16).replace(/.{4}(?!$)/g, '$&:')
  return canonicalAddress(full) ?? full
}

/** A version 2 header. Without a route it says LOCAL: mproxy speaks for itself. */
export function formatProxyHeader(route?: { source: Address; destination: Address }): Buffer {
  const family = route ? isIP(route.source.address) : 0
  if (!route || family === 0) return Buffer.concat([V2_SIGNATURE, Buffer.from([LOCAL, 0, 0, 0])])
  const { source, destination } = route
  const from = addressBytes(source.address)
  const to = isIP(destination.address) === family ? addressBytes(destination.address) : Buffer.alloc(from.length)
  const ports = Buffer.alloc(4)
  ports.writeUInt16BE(source.port, 0)
  ports.writeUInt16BE(destination.port, 2)
  const fixed = Buffer.from([PROXY, family === 4 ? TCP4 : TCP6, 0, 2 * from.length + ports.length])
  return Buffer.concat([V2_SIGNATURE, fixed, from, to, ports])
}
