import { execFileSync } from 'node:child_process'
import { generateKeyPairSync } from 'node:crypto'
import { appendFileSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

const DAY = 864e5
const stamp = (days) => `${new Date(Date.now() + days * DAY).toISOString().replace(/\D/g, '').slice(2, 14)}Z`

const CONFIG = `[ca]
default_ca = own
[own]
database = index
new_certs_dir = .
rand_serial = yes
unique_subject = no
default_md = sha256
policy = any
[any]
commonName = optional
organizationName = optional
organizationalUnitName = optional
`
const CA_EXTENSIONS = 'basicConstraints=critical,CA:true\nkeyUsage=keyCertSign,cRLSign'
const LOOPBACK_NAMES = 'DNS:localhost,IP:127.0.0.1,IP:::1'

/** Runs openssl, as a CA whose records are `files`, in a folder that is gone afterwards. */
function openssl(files, ...commands) {
  const folder = mkdtempSync(join(tmpdir(), 'mproxy-ca-'))
  try {
    for (const [name, text] of Object.entries({ ...files, config: CONFIG })) writeFileSync(join(folder, name), text)
    appendFileSync(join(folder, 'index'), '')
    for (const args of commands) execFileSync('openssl', args, { cwd: folder, stdio: 'pipe' })
    return readFileSync(join(folder, 'out'), 'utf8')
  } finally {
    rmSync(folder, { recursive: true })
  }
}

const AS_CA = ['ca', '-batch', '-config', 'config', '-keyfile', 'ca.key']

function sign(issuer, subject, extensions, days) {
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const key = privateKey.export({ type: 'pkcs8', format: 'pem' })
  const cert = openssl(
    { key, extensions, 'ca.key': issuer?.key ?? key, 'ca.crt': issuer?.cert ?? '' },
    ['req', '-new', '-utf8', '-key', 'key', '-subj', subject, '-out', 'request'],
    [
      ...[...AS_CA, ...(issuer ? ['-cert', 'ca.crt'] : ['-selfsign']), '-in', 'request', '-out', 'out', '-notext'],
      ...['-preserveDN', '-extfile', 'extensions', '-startdate', stamp(-10), '-enddate', stamp(days)],
    ],
  )
  return { cert, key }
}

/** A CA, made with openssl. All that it gives is PEM text. With `parent`, it is an intermediate one. */
export function certificateAuthority(name = 'Test CA', parent = undefined) {
  const own = sign(parent, `/CN=${name}`, CA_EXTENSIONS, 365)
  return {
    ...own,
    /** `{ cert, key }`, good for a client and for a server on loopback. `subject` is a common name, or `/O=…/CN=…`. */
    issue(subject, { days = 30, names = LOOPBACK_NAMES } = {}) {
      return sign(own, subject.startsWith('/') ? subject : `/CN=${subject}`, `subjectAltName=${names}`, days)
    },
    /** A CRL that revokes these. With negative `days`, it has expired. */
    crl(revoked = [], { days = 30 } = {}) {
      const certificates = Object.fromEntries(revoked.map(({ cert }, index) => [`revoked${index}`, cert]))
      return openssl(
        { ...certificates, 'ca.key': own.key, 'ca.crt': own.cert },
        ...Object.keys(certificates).map((file) => [...AS_CA, '-cert', 'ca.crt', '-revoke', file]),
        [
          ...AS_CA,
          '-cert',
          'ca.crt',
          '-gencrl',
          '-crl_lastupdate',
          stamp(-10),
          '-crl_nextupdate',
          stamp(days),
          '-out',
          'out',
        ],
      )
    },
  }
}

/** A function that makes its value at the first call, for certificates that the tests of a file share. */
export function lazily(make) {
  let value: unknown
  return () => {
    value ??= make()
    return value
  }
}
