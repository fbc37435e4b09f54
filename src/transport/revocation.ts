// OpenSSL applies a CRL at the handshake. To find who among the connected a new CRL revokes, we must read it ourselves,
// and Node has no parser for one. The layouts are those of RFC 5280, sections 4.1 and 5.1.
import { verify, type X509Certificate } from 'node:crypto'

interface Element {
  tag: number
  content: Buffer
  /** With its tag and length. */
  whole: Buffer
}

const INTEGER = 0x02
const UTC_TIME = 0x17
const GENERALIZED_TIME = 0x18
const SEQUENCE = 0x30
const EXPLICIT_VERSION = 0xa0

/** The DER elements that stand one after another in `bytes`. */
function elements(bytes: Buffer | undefined): Element[] {
  if (!bytes) throw new RangeError('a DER element is missing')
  const found: Element[] = []
  for (let at = 0; at < bytes.length; ) {
    const first = bytes.readUInt8(at + 1)
    const lengthBytes = first & 0x80 ? first & 0x7f : 0
    const start = at + 2 + lengthBytes
    const end = start + (lengthBytes ? bytes.readUIntBE(at + 2, lengthBytes) : first)
    if (end > bytes.length) throw new RangeError('a DER element is truncated')
    found.push({ tag: bytes.readUInt8(at), content: bytes.subarray(start, end), whole: bytes.subarray(at, end) })
    at = end
  }
  return found
}

/** The fields of the signed part of a certificate or CRL, after its optional version. */
function signedFields(der: Buffer, versionTag: number): Element[] {
  const fields = elements(elements(elements(der)[0]?.content)[0]?.content)
  return fields[0]?.tag === versionTag ? fields.slice(1) : fields
}

/** A name by its values, since one name can be written with different string types and in different case. */
function nameText(name: Element | undefined): string {
  const attributes = elements(name?.content).flatMap((set) => elements(set.content))
  return JSON.stringify(attributes.map(({ content }) => elements(content)[1]?.content.toString().toLowerCase()))
}

const idOf = (issuer: string, serial: Element | undefined) => `${serial?.content.toString('hex')}${issuer}`

/** What a CRL knows a certificate by: its issuer and serial number. */
export function certificateId(der: Buffer): string {
  const [serial, , issuer] = signedFields(der, EXPLICIT_VERSION)
  return idOf(nameText(issuer), serial)
}

export interface Crl {
  issuer: string
  /** In milliseconds. A CRL that names no next update never expires. */
  thisUpdate: number
  nextUpdate: number
  /** The ids of the certificates that it revokes. */
  revoked: string[]
  isFrom(ca: X509Certificate): boolean
}

function timeOf(time: Element | undefined): number {
  const text = time?.content.toString() ?? ''
  const century = time?.tag !== UTC_TIME ? '' : text < '50' ? '20' : '19'
  const parsed = Date.parse((century + text).replace(/^(\d{4})(..)(..)(..)(..)(..)Z$/, '$1-$2-$3T$4:$5:$6Z'))
  if (Number.isNaN(parsed)) throw new RangeError('a DER time is malformed')
  return parsed
}

/** By the object identifier of a signature algorithm: RSA, ECDSA, and EdDSA, which takes no separate digest. */
const DIGESTS: Record<string, string | null> = {
  '2a864886f70d01010b': 'sha256',
  '2a864886f70d01010c': 'sha384',
  '2a864886f70d01010d': 'sha512',
  '2a8648ce3d040302': 'sha256',
  '2a8648ce3d040303': 'sha384',
  '2a8648ce3d040304': 'sha512',
  '2b6570': null,
  '2b6571': null,
}

/** A CA that was made anew has the name of the old one. A rarer algorithm is left to OpenSSL, at the handshake. */
function maySign(ca: X509Certificate, der: Buffer): boolean {
  const [signed, algorithm, signature] = elements(elements(der)[0]?.content)
  const digest = DIGESTS[elements(algorithm?.content)[0]?.content.toString('hex') ?? '']
  if (digest === undefined) return true
  try {
    return !!signed && !!signature && verify(digest, signed.whole, ca.publicKey, signature.content.subarray(1))
  } catch {
    return false
  }
}

export function parseCrl(der: Buffer): Crl {
  const [, name, thisUpdate, ...rest] = signedFields(der, INTEGER)
  const issuer = nameText(name)
  const nextUpdate = rest.find(({ tag }) => tag === UTC_TIME || tag === GENERALIZED_TIME)
  const entries = rest.find(({ tag }) => tag === SEQUENCE)
  return {
    issuer,
    thisUpdate: timeOf(thisUpdate),
    nextUpdate: nextUpdate ? timeOf(nextUpdate) : Number.POSITIVE_INFINITY,
    revoked: entries ? elements(entries.content).map(({ content }) => idOf(issuer, elements(content)[0])) : [],
    isFrom(ca) {
      const [, , , , subject] = signedFields(ca.raw, EXPLICIT_VERSION)
      return nameText(subject) === issuer && maySign(ca, der)
    },
  }
}

/** When every CA has a CRL in force. A file may hold a CA's old CRL beside its new one. */
export function inForce(crls: Crl[]): { from: number; until: number } {
  const ofIssuers = crls.map(({ issuer }) => crls.filter((crl) => crl.issuer === issuer))
  return {
    from: Math.max(...ofIssuers.map((own) => Math.min(...own.map(({ thisUpdate }) => thisUpdate)))),
    until: Math.min(...ofIssuers.map((own) => Math.max(...own.map(({ nextUpdate }) => nextUpdate)))),
  }
}
