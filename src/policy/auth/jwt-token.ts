import type { Credentials } from './method.ts'

const COMPACT = /^([\w-]+)\.[\w-]*\.[\w-]*$/

/** A token's header, unverified; undefined where the text is no JWT, as a password with two dots in it is not. */
export function headerOf(text: string): { kid?: unknown } | undefined {
  const encoded = COMPACT.exec(text)?.[1]
  try {
    const header = encoded && JSON.parse(Buffer.from(encoded, 'base64url').toString())
    return typeof header?.alg === 'string' ? header : undefined
  } catch {
    return undefined
  }
}

function cookieValue(header: string | undefined, name: string | undefined): string | undefined {
  if (name === undefined) return undefined
  const pair = header?.split(';').find((each) => each.trimStart().startsWith(`${name}=`))
  return pair
    ?.slice(pair.indexOf('=') + 1)
    .trim()
    .replace(/^"(.*)"$/, '$1')
}

/** The first JWT among the password, the bearer header and the cookie. */
export function findToken({ username, password, peer }: Credentials, cookie: string | undefined): string | undefined {
  const bearer = /^Bearer +([^ ].*)$/i.exec(peer.headers?.authorization ?? '')?.[1]
  const fromRequest = [bearer, cookieValue(peer.headers?.cookie, cookie)]
  const token = [password, ...fromRequest].find((text) => text && headerOf(text))
  // Where it is all that a client offers, a mangled token has to fail, and not pass for no credentials at all.
  return token ?? (username === undefined && !password ? fromRequest.find(Boolean) : undefined)
}
