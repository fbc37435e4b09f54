// OpenSSL applies a CRL at the handshake. To find who among the connected a new CRL revokes, we must read it ourselves,
// and Node has no parser for one. The layouts are those of RFC 5280, sections 4.1 and 5.1.

interface Element {
  tag: number
  content: Buffer
}

const INTEGER = 0x02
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
    found.push({ tag: bytes.readUInt8(at), content: bytes.subarray(start, end) })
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

/** The ids of the certificates that a CRL revokes. */
export function revokedIds(der: Buffer): string[] {
  const [, issuer, ...rest] = signedFields(der, INTEGER)
  const name = nameText(issuer)
  const entries = rest.find(({ tag }) => tag === SEQUENCE)
  return entries ? elements(entries.content).map(({ content }) => idOf(name, elements(content)[0])) : []
}
