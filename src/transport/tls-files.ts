import { createPrivateKey, X509Certificate } from 'node:crypto'
import { createSecureContext, type SecureContext } from 'node:tls'
import type { KeyPath, LoadedConfig } from '../config/loaded.ts'
import type { TransportContext } from './context.ts'
import { revokedIds } from './revocation.ts'
import { keyError } from './settings.ts'
import { tlsCause } from './tls-causes.ts'

type Part = 'cert' | 'key' | 'ca' | 'crl'
export type TlsPaths = { [part in Part]?: string | undefined }

export interface TlsFiles {
  /** As `node:tls` takes them. */
  pem: { cert?: string; key?: string; ca?: string[]; crl?: string[] }
  context: SecureContext
  revoked: Set<string>
  /** By file, in milliseconds. */
  expiry: Map<string, number>
}

const blocksOf = (text: string, label: string): string[] =>
  text.match(new RegExp(`-----BEGIN ${label}-----[^-]*-----END ${label}-----`, 'g')) ?? []

const notAfter = (certificate: X509Certificate) => Date.parse(certificate.validTo)

/** Reads and checks the files of the `tls` section at `key`. Throws a ConfigError. */
export function readTlsFiles(paths: TlsPaths, key: KeyPath, loaded: LoadedConfig): TlsFiles {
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
  let revoked = new Set<string>()
  if (paths.ca) {
    const { blocks, parsed } = readCertificates('ca', paths.ca)
    pem.ca = blocks
    // A bundle may keep a CA that has long expired, which would hide the next one to do so.
    const times = parsed.map(notAfter)
    const ahead = times.filter((time) => time > Date.now())
    expiry.set(paths.ca, ahead.length > 0 ? Math.min(...ahead) : Math.max(...times))
  }
  if (paths.cert && paths.key) {
    const { blocks, parsed } = readCertificates('cert', paths.cert)
    pem.cert = blocks.join('\n')
    pem.key = readKey(paths.key, parsed[0])
    expiry.set(paths.cert, Math.min(...parsed.map(notAfter)))
  }
  if (paths.crl) {
    const { blocks, parsed } = readBlocks('crl', paths.crl, 'X509 CRL', 'CRL', (block) =>
      revokedIds(Buffer.from(block.replace(/-----[^-]+-----/g, ''), 'base64')),
    )
    // One by one: Node reads only the first CRL of a string.
    pem.crl = blocks
    revoked = new Set(parsed.flat())
  }
  try {
    return { pem, context: createSecureContext(pem), revoked, expiry }
  } catch (error) {
    throw keyError(loaded, key, `cannot be used: ${tlsCause(error as Error)}`)
  }
}

export function reportExpiry({ log, stats }: TransportContext, { expiry }: TlsFiles): void {
  for (const [file, time] of expiry) {
    stats.certificateExpiry.set(file, time)
    if (time < Date.now()) log.warn({ file, notAfter: new Date(time).toISOString() }, 'a certificate has expired')
  }
}
