import { join } from 'node:path'
import { Unsupported } from './addresses.ts'
import { flagOf, namesIn, problemAt, readBytes, type Setting } from './conf-lines.ts'
import type { Draft } from './draft.ts'
import { type Listener, last } from './original.ts'

const VERSIONS = new Map([
  ['tlsv1', 'TLSv1'],
  ['tlsv1.1', 'TLSv1.1'],
  ['tlsv1.2', 'TLSv1.2'],
  ['tlsv1.3', 'TLSv1.3'],
])
/** OpenSSL trusts only the files of a capath that `openssl rehash` has named. */
const HASHED_NAME = /^[\da-f]{8}\.\d+$/
const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g

function bundleOf(capath: Setting, cafile: Setting | undefined, name: string, draft: Draft): string {
  const folder = draft.paths.locate(capath)
  const files = namesIn(folder, capath.place)
    .filter((each) => HASHED_NAME.test(each))
    .map((each) => join(folder, each))
  if (cafile) files.push(draft.paths.locate(cafile))
  const certificates = files.flatMap((file) => readBytes(file, capath.place).toString().match(CERTIFICATE) ?? [])
  if (certificates.length === 0) throw problemAt(capath, 'capath holds no certificate that "openssl rehash" has named')
  const bundle = `${name}-ca.pem`
  draft.files.push({ name: bundle, text: `${[...new Set(certificates)].join('\n')}\n` })
  draft.note(capath, `capath is copied to ${bundle}; add and remove CAs there from now on`)
  return bundle
}

/** The `tls` section of the listener with this name, or undefined for a plain one. */
export function tlsOf({ settings }: Listener, name: string, draft: Draft) {
  const find = (key: string) => last(settings, key)
  const pathOf = (setting: Setting | undefined) => setting && draft.paths.locate(setting)
  if (find('psk_hint')) throw new Unsupported('mproxy has no TLS-PSK (psk_hint, psk_file)')
  if (find('tls_engine') || find('tls_keyform')?.value === 'engine') {
    throw new Unsupported('mproxy cannot use a key in a tls_engine')
  }
  const [cert, key, cafile, capath] = ['certfile', 'keyfile', 'cafile', 'capath'].map(find)
  const required = flagOf(find('require_certificate')) ? find('require_certificate') : undefined
  if (!cert || !key) {
    const stray = cert ?? key ?? required
    if (stray) throw problemAt(stray, `${stray.name} does nothing unless its listener has both certfile and keyfile`)
    return undefined
  }
  if (required && !cafile && !capath) throw problemAt(required, 'require_certificate needs cafile or capath')

  const version = find('tls_version')
  if (version && !VERSIONS.has(version.value))
    throw problemAt(version, 'tls_version must be tlsv1.1, tlsv1.2 or tlsv1.3')
  const [ciphers, suites] = [find('ciphers')?.value, find('ciphers_tls1.3')?.value]
  draft.note(find('dhparamfile'), 'dhparamfile is not carried over, so a device that has only DHE ciphers is refused')
  if (flagOf(find('disable_client_cert_date_checks'))) {
    const message = 'disable_client_cert_date_checks is not carried over: mproxy refuses an expired certificate'
    draft.note(find('disable_client_cert_date_checks'), message)
  }
  return {
    cert: pathOf(cert),
    key: pathOf(key),
    ca: required && (capath ? bundleOf(capath, cafile, name, draft) : pathOf(cafile)),
    crl: required && pathOf(find('crlfile')),
    clientCert: required && 'required',
    // Node has one list for all versions, and takes one with only TLS 1.3 suites to switch TLS 1.2 off.
    ciphers: suites ? `${suites}:${ciphers ?? 'DEFAULT'}` : ciphers,
    minVersion: version && VERSIONS.get(version.value),
  }
}
