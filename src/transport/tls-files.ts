import { createPrivateKey, X509Certificate } from 'node:crypto'
import { createSecureContext, type SecureContext, type SecureVersion } from 'node:tls'
import type { KeyPath, LoadedConfig } from '../config/loaded.ts'
import type { TransportContext } from './context.ts'
import { certificateId, inForce, parseCrl } from './revocation.ts'
import { keyError } from './settings.ts'
import { tlsCause } from './tls-causes.ts'

type Part = 'cert' | 'key' | 'ca' | 'crl'
export type TlsPaths = { [part in Part]?: string | undefined }

/** What a listener accepts, where that is not Node's default. */
export interface TlsChoices {
  ciphers?: string | undefined
  minVersion?: SecureVersion | undefined
}

/** A file that is sound, but out of its time. It is loaded all the same: an expired CRL still revokes. */
interface Lapse {
  part: Part
  what: string
  fields: { file: string; notAfter?: string; notBefore?: string; reason?: string }
}

export interface TlsFiles {
  /** As `node:tls` takes them. */
  pem: { cert?: string; key?: string; ca?: string[]; crl?: string[] }
  context: SecureContext
  revoked: Set<string>
  /** By file, in milliseconds. */
  expiry: Map<string, number>
  lapses: Lapse[]
}

const blocksOf = (text: string, label: string): string[] =>
  text.match(new RegExp(`-----BEGIN ${label}-----[^-]*-----END ${label}-----`, 'g')) ?? []

const notAfter = (certificate: X509Certificate) => Date.parse(certificate.validTo)
const dateOf = (time: number) => new Date(time).toISOString()

const LOCKED_OUT = 'every new connection with a certificate of its CA is refused'

/** Reads and checks the files of the `tls` section at `key`. Throws a ConfigError. */
export function readTlsFiles(paths: TlsPaths & TlsChoices, key: KeyPath, loaded: LoadedConfig): TlsFiles {
  const wrong = (part: Part, what: string) => keyError(loaded, [...key, part], `names ${paths[part]}, which ${what}`)

  function readBlocks<T>(part: Part, file: string, label: string, noun: string, parse: (block: string) => T) {
    const text = loaded.readText(file, [...key, part])
    const blocks = blocksOf(text, label)
    const begun = text.split(`-----BEGIN ${label}-----`).length - 1
    if (begun === 0) throw wrong(part, `holds no ${noun} in PEM form ("BEGIN ${label}")`)
    if (begun > blocks.length) throw wrong(part, `holds a ${noun} that is cut short`)
    try {
      return { blocks, parsed: blocks.map(parse) }
    } catch {
      throw wrong(part, `holds a damaged ${noun}`)
    }
  }

  const readCertificates = (part: Part, file: string) =>
    readBlocks(part, file, 'CERTIFICATE', 'certificate', (block) => new X509Certificate(block))

  function readKey(file: string, certificate: X509Certificate | undefined): string {
    const text = loaded.readText(file, [...key, 'key'])
    if (/BEGIN ENCRYPTED|Proc-Type: 4,ENCRYPTED/.test(text)) {
      throw wrong('key', 'is encrypted; decrypt it with openssl pkey')
    }
    let matches: boolean | undefined
    try {
      matches = certificate?.checkPrivateKey(createPrivateKey(text))
    } catch {
      throw wrong('key', 'holds no private key in PEM form')
    }
    if (!matches) throw wrong('key', `is not the key of the first certificate in ${paths.cert}`)
    return text
  }

  const pem: TlsFiles['pem'] = {}
  const expiry = new Map<string, number>()
  const lapses: Lapse[] = []
  let authorities: X509Certificate[] = []
  let revoked = new Set<string>()

  function expires(part: Part, file: string, time: number): void {
    // One file may serve as several parts.
    expiry.set(file, Math.min(time, expiry.get(file) ?? time))
    if (time >= Date.now()) return
    const fields = { file, notAfter: dateOf(time) }
    if (part === 'crl') lapses.push({ part, what: 'a CRL has expired', fields: { ...fields, reason: LOCKED_OUT } })
    else lapses.push({ part, what: 'a certificate has expired', fields })
  }

  if (paths.ca) {
    const { blocks, parsed } = readCertificates('ca', paths.ca)
    pem.ca = blocks
    authorities = parsed
    // A bundle may keep a CA that has long expired, which would hide the next one to do so.
    const times = parsed.map(notAfter)
    const ahead = times.filter((time) => time > Date.now())
    expires('ca', paths.ca, ahead.length > 0 ? Math.min(...ahead) : Math.max(...times))
  }
  if (paths.cert && paths.key) {
    const { blocks, parsed } = readCertificates('cert', paths.cert)
    pem.cert = blocks.join('\n')
    pem.key = readKey(paths.key, parsed[0])
    expires('cert', paths.cert, Math.min(...parsed.map(notAfter)))
  }
  if (paths.crl) {
    const { blocks, parsed } = readBlocks('crl', paths.crl, 'X509 CRL', 'CRL', (block) =>
      parseCrl(Buffer.from(block.replace(/-----[^-]+-----/g, ''), 'base64')),
    )
    // One by one: Node reads only the first CRL of a string.
    pem.crl = blocks
    revoked = new Set(parsed.flatMap((crl) => crl.revoked))
    // Not the other way round: a CRL may be that of an intermediate CA which only the devices hold.
    const inUse = authorities.filter((ca) => notAfter(ca) > Date.now() && !revoked.has(certificateId(ca.raw)))
    const uncovered = inUse.find((ca) => !parsed.some((crl) => crl.isFrom(ca)))
    if (uncovered) {
      const name = `"${uncovered.subject?.replaceAll('\n', ', ')}" in ${paths.ca}`
      throw wrong('crl', `holds no CRL signed by the CA ${name}, so all of that CA’s certificates would be refused`)
    }
    const { from, until } = inForce(parsed)
    expires('crl', paths.crl, until)
    if (from > Date.now()) {
      const fields = { file: paths.crl, notBefore: dateOf(from), reason: LOCKED_OUT }
      lapses.push({ part: 'crl', what: 'a CRL is not valid yet', fields })
    }
  }
  const { ciphers, minVersion } = paths
  if (ciphers !== undefined) checkCiphers(ciphers, [...key, 'ciphers'], loaded)
  try {
    // The security level in `ciphers` decides how small a key may be.
    return { pem, context: createSecureContext({ ...pem, ciphers, minVersion }), revoked, expiry, lapses }
  } catch (error) {
    throw keyError(loaded, key, `cannot be used: ${tlsCause(error as Error)}`)
  }
}

function checkCiphers(ciphers: string, key: KeyPath, loaded: LoadedConfig): void {
  try {
    createSecureContext({ ciphers })
  } catch (error) {
    const { reason, message } = error as Error & { reason?: string }
    const example = 'expected an OpenSSL list such as DEFAULT:@SECLEVEL=1'
    throw keyError(loaded, key, `cannot be used: ${reason ?? message}; ${example}`)
  }
}

export function reportExpiry({ log, stats }: TransportContext, { expiry, lapses }: TlsFiles): void {
  for (const [file, time] of expiry) {
    if (Number.isFinite(time)) stats.certificateExpiry.set(file, time)
    else stats.certificateExpiry.delete(file)
  }
  for (const { part, what, fields } of lapses) log[part === 'crl' ? 'error' : 'warn'](fields, what)
}
