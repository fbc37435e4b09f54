import type { Certificate } from '../../chain/client.ts'
import { stringProblem } from '../../wire/encode.ts'
import { type Method, wrongCredentials } from './method.ts'

const SAN = 'SAN.'

/** Node writes a name that holds a comma or a quote as a JSON string, with the comma escaped, so none can pose as two. */
function alternativeNames({ subjectAltName = '' }: Certificate, kind: string): string[] {
  return subjectAltName
    .split(', ')
    .filter((entry) => entry.startsWith(`${kind}:`))
    .map((entry) => entry.slice(kind.length + 1))
    .map((name) => (name.startsWith('"') ? JSON.parse(name) : name))
}

function valuesOf(certificate: Certificate | undefined, field: string): string[] {
  if (!certificate) return []
  if (field.startsWith(SAN)) return alternativeNames(certificate, field.slice(SAN.length))
  return [certificate.subject[field] || []].flat()
}

/** The listener has verified the certificate; this only reads the name out of it. */
export function certificateMethod(field: string): Method {
  const basis = `certificate ${field}`
  return {
    name: 'certificate',
    basis: ({ peer }) => (valuesOf(peer.certificate, field).length > 0 ? basis : undefined),
    verify({ peer }) {
      const [username, ...others] = valuesOf(peer.certificate, field)
      if (others.length > 0) return wrongCredentials('certificate', `the certificate has more than one ${field}`)
      if (!username || stringProblem(username)) {
        return wrongCredentials('certificate', `the certificate’s ${field} cannot be a username`)
      }
      return { username, attributes: peer.certificate?.subject }
    },
  }
}
