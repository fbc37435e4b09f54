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

const BEARER = /^Bearer +([^ ].*)$/i

export interface TokenPlaces {
  /** The entries of `auth.jwt.from`. */
  readonly from: readonly string[]
  readonly cookie: string | undefined
  /** Whether a leading `Bearer ` stays, except in the header. */
  readonly keepsBearer: boolean
}

function textAt(place: string, { username, password, peer }: Credentials, places: TokenPlaces): string | undefined {
  if (place === 'header') return BEARER.exec(peer.headers?.authorization ?? '')?.[1]
  let text: string | undefined
  if (place === 'password') text = password
  else if (place === 'username') text = username
  else if (place === 'cookie') text = cookieValue(peer.headers?.cookie, places.cookie)
  else text = peer.query?.[place.slice('query:'.length)]
  return places.keepsBearer ? text : (BEARER.exec(text ?? '')?.[1] ?? text)
}

/** The first JWT in these places. */
export function findToken(credentials: Credentials, places: TokenPlaces): string | undefined {
  const texts = places.from.map((place) => textAt(place, credentials, places))
  const token = texts.find((text) => text && headerOf(text))
  // Where it is all that a client offers, a mangled token has to fail, and not pass for no credentials at all.
  return token ?? (credentials.username === undefined && !credentials.password ? texts.find(Boolean) : undefined)
}
