import { type Method, wrongCredentials } from './method.ts'

/** The listener has verified the certificate; this only reads the name out of it. */
export function certificateMethod(field: string): Method {
  const basis = `certificate ${field}`
  return {
    name: 'certificate',
    basis: ({ peer }) => (peer.certificate?.subject[field] ? basis : undefined),
    verify({ peer }) {
      const attributes = peer.certificate?.subject
      const username = attributes?.[field]
      if (typeof username === 'string') return { username, attributes }
      return wrongCredentials('certificate', `the certificate has more than one ${field}`)
    },
  }
}
