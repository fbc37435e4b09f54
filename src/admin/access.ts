import { createHash, timingSafeEqual } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import { type AddressInfo, isIPv6 } from 'node:net'
import { unmapped } from '../transport/addresses.ts'

export interface Rejection {
  status: 401 | 403
  message: string
}

const SET_A_TOKEN = 'set admin.token in the config'

// Digests have one length, so the comparison tells nothing of the token's either.
const digest = (bytes: Buffer): Buffer => createHash('sha256').update(bytes).digest()

function checkToken(token: string, authorization = ''): Rejection | undefined {
  const given = /^Bearer +(.+)$/i.exec(authorization)?.[1]
  if (given === undefined)
    return { status: 401, message: 'the admin token is needed, as "Authorization: Bearer TOKEN"' }
  // Node reads a header's bytes as Latin-1, and drops the spaces around it.
  const fits = timingSafeEqual(digest(Buffer.from(given, 'latin1')), digest(Buffer.from(token.trim())))
  return fits ? undefined : { status: 401, message: 'the admin token is wrong' }
}

/** A page of another site can send requests to loopback, and by DNS rebinding read the answers, but not under our names. */
function checkLocal(bound: AddressInfo, headers: IncomingHttpHeaders): Rejection | undefined {
  const address = unmapped(bound.address)
  if (address !== '::1' && !address.startsWith('127.')) {
    return { status: 403, message: `without a token, the API is served only on loopback; ${SET_A_TOKEN}` }
  }
  const names = ['localhost', isIPv6(address) ? `[${address}]` : address]
  const hosts = names.flatMap((name) => [`${name}:${bound.port}`, ...(bound.port === 80 ? [name] : [])])
  const { host = '', origin, 'sec-fetch-site': site = 'none' } = headers
  if (!hosts.includes(host.toLowerCase())) {
    return { status: 403, message: `without a token, the API answers only as ${hosts.join(' or ')}; ${SET_A_TOKEN}` }
  }
  // A browser leaves Origin out where it fetches an image or a script, but says there too where the request comes from.
  const isOwn =
    (origin === undefined || hosts.some((own) => origin === `http://${own}`)) && ['none', 'same-origin'].includes(site)
  return isOwn ? undefined : { status: 403, message: 'without a token, the API is closed to other sites’ pages' }
}

/** Why a request may not use the API; undefined when it may. */
export function checkAccess(
  token: string | undefined,
  bound: AddressInfo,
  headers: IncomingHttpHeaders,
): Rejection | undefined {
  return token === undefined ? checkLocal(bound, headers) : checkToken(token, headers.authorization)
}
