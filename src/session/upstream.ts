import { type ClientRecord, checkedBinary, checkedString } from '../chain/client-record.ts'
import { nameProblem } from '../topics/validity.ts'

export interface UpstreamIdentity {
  id: string
  username: string | undefined
  password: Buffer | undefined
  prefix: string
}

/** Who the broker is told that the client is. Throws a TypeError for what a hook wrote and cannot be sent. */
export function upstreamIdentity(client: ClientRecord): UpstreamIdentity {
  const {
    id = client.id,
    username = client.username,
    password = client.password,
    prefix = '',
    ...others
  } = client.upstream ?? {}
  const [unknown] = Object.keys(others)
  if (unknown) throw new TypeError(`there is no client.upstream.${unknown}; it has id, username, password and prefix`)
  if (prefix !== '' && (nameProblem(checkedString('client.upstream.prefix', prefix)) || !prefix.endsWith('/'))) {
    throw new TypeError('client.upstream.prefix is not a topic name that ends in /')
  }
  return {
    id: checkedString('client.upstream.id', id),
    username: username == null ? undefined : checkedString('client.upstream.username', username),
    password: password == null ? undefined : checkedBinary('client.upstream.password', password),
    prefix,
  }
}
