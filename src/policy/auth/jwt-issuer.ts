import type { JSONWebKeySet } from 'jose'
import { fetchBounded } from './fetch-bounded.ts'

const TIMEOUT = 5000
const LARGEST_ANSWER = 2 ** 20
const WELL_KNOWN = '/.well-known/openid-configuration'

/** Where an issuer's keys are: at a URL, or wherever its discovery document says. */
export type KeyLocation = { jwks: string } | { discovery: string; issuers: readonly string[] }

export interface Published {
  set: JSONWebKeySet
  /** What a discovered issuer calls itself, and so writes in `iss`. */
  issuer?: string
}

const withoutSlash = (url: string): string => url.replace(/\/$/, '')

/** Rejects with the cause, which holds nothing of a URL. */
export async function fetchKeys(location: KeyLocation, ca: string | undefined): Promise<Published> {
  const signal = AbortSignal.timeout(TIMEOUT)
  async function get(url: string, accept: string) {
    const request = { url: new URL(url).href, method: 'GET', headers: { accept }, ca } as const
    const { status, body } = await fetchBounded(request, signal, LARGEST_ANSWER)
    if (status !== 200) throw new Error(`the issuer answered ${status}`)
    try {
      return JSON.parse(body)
    } catch {
      throw new Error('the answer is not JSON')
    }
  }
  const getSet = (url: string) => get(url, 'application/jwk-set+json, application/json')
  if ('jwks' in location) return { set: await getSet(location.jwks) }

  const base = withoutSlash(location.discovery.replace(WELL_KNOWN, ''))
  const document = await get(base + WELL_KNOWN, 'application/json').catch(({ message }) => {
    throw new Error(`discovery failed: ${message}`)
  })
  const { issuer, jwks_uri: jwks } = document ?? {}
  if (typeof issuer !== 'string' || typeof jwks !== 'string' || !URL.canParse(jwks)) {
    throw new Error('the discovery document lacks issuer or jwks_uri')
  }
  // Otherwise one issuer could speak for another [OpenID Connect Discovery 1.0, 4.3].
  if (withoutSlash(issuer) !== base && !location.issuers.includes(issuer)) {
    const name = JSON.stringify(issuer.slice(0, 200))
    throw new Error(`the discovery document is of the issuer ${name}; if that is right, put it in auth.jwt.issuer`)
  }
  if (!['https:', new URL(base).protocol].includes(new URL(jwks).protocol)) {
    throw new Error('the discovery document names a key set that is not at an https URL')
  }
  return { set: await getSet(jwks), issuer }
}
