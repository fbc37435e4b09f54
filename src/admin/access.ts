// Who sent a request. What each caller may do is in dispatch.ts and view/.
import { createHash } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import { type AddressInfo, isIPv6 } from 'node:net'
import { type AdminConfig, MAIN_TOKEN_NAME, NO_TOKEN_NAME } from '../config/schema/admin.ts'
import { unmapped } from '../transport/addresses.ts'
import type { Caller } from './api-types.ts'

export interface Rejection {
  status: 401 | 403
  message: string
}

type Tokens = Pick<AdminConfig, 'token' | 'tokens'>

const SET_A_TOKEN = 'set admin.token in the config'

// Tokens are looked up by their digests, so the time that it takes tells nothing of a token.
const digest = (bytes: Buffer): string => createHash('sha256').update(bytes).digest('base64')

const callersByConfig = new WeakMap<Tokens, Map<string, Caller>>()

function callersOf(admin: Tokens): Map<string, Caller> {
  let callers = callersByConfig.get(admin)
  if (!callers) {
    const main =
      admin.token === undefined ? [] : [{ name: MAIN_TOKEN_NAME, token: admin.token, role: 'operator' as const }]
    const all = [...main, ...(admin.tokens ?? [])]
    // Node drops the spaces around a header's value.
    callers = new Map(all.map(({ token, ...caller }) => [digest(Buffer.from(token.trim())), caller]))
    callersByConfig.set(admin, callers)
  }
  return callers
}

function checkToken(admin: Tokens, authorization = ''): Caller | Rejection {
  const given = /^Bearer +(.+)$/i.exec(authorization)?.[1]
  if (given === undefined)
    return { status: 401, message: 'the admin token is needed, as "Authorization: Bearer TOKEN"' }
  // Node reads a header's bytes as Latin-1.
  return (
    callersOf(admin).get(digest(Buffer.from(given, 'latin1'))) ?? { status: 401, message: 'the admin token is wrong' }
  )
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

/** Who a request is from, or why it may not use the API. */
export function identify(
  admin: Tokens | undefined,
  bound: AddressInfo,
  headers: IncomingHttpHeaders,
): Caller | Rejection {
  // An empty list counts too: revoking the last token must not open the API.
  if (admin?.token !== undefined || admin?.tokens !== undefined) return checkToken(admin, headers.authorization)
  return checkLocal(bound, headers) ?? { name: NO_TOKEN_NAME, role: 'operator' }
}

export const isRejection = (result: Caller | Rejection): result is Rejection => 'status' in result

/** Which series of /metrics a request gets. They are all open until some token belongs to a tenant. */
export function metricsView(
  admin: Tokens | undefined,
  headers: IncomingHttpHeaders,
): 'all' | 'public' | { tenant: string } {
  if (!admin?.tokens?.some(({ tenant }) => tenant !== undefined)) return 'all'
  const caller = checkToken(admin, headers.authorization)
  if (isRejection(caller)) return 'public'
  return caller.tenant === undefined ? 'all' : { tenant: caller.tenant }
}
