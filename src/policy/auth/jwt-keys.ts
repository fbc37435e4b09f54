import { createPublicKey, createSecretKey, type KeyObject } from 'node:crypto'
import type { CryptoKey, JWSHeaderParameters } from 'jose'
import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import { digestOf } from '../../runtime/digest.ts'

export interface KeySource {
  /** Only those of the keys' own kind, so that a public key never serves as an HMAC secret. */
  readonly algorithms: string[]
  /** The issuer that discovery found. It is known once `candidates` has resolved. */
  readonly issuer?: string | undefined
  /** Changes when a token that these keys verified may no longer verify. */
  version(token: string): string
  /** The keys that may have signed a token. Rejects where they cannot be had. */
  candidates(header: JWSHeaderParameters): Promise<(KeyObject | CryptoKey)[]>
  /** None of them did. Resolves to whether there may be new ones. */
  lookAgain?(): Promise<boolean>
}

const RSA = ['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512']
const BY_CURVE: Record<string, string[]> = { prime256v1: ['ES256'], secp384r1: ['ES384'], secp521r1: ['ES512'] }
const EDWARDS = ['EdDSA', 'Ed25519']
export const PUBLIC_KEY_ALGORITHMS = [...RSA, ...Object.values(BY_CURVE).flat(), ...EDWARDS]

function algorithmsOf({ type, asymmetricKeyType: kind, asymmetricKeyDetails: details = {} }: KeyObject): string[] {
  if (type === 'secret') return ['HS256', 'HS384', 'HS512']
  if (kind === 'rsa') return (details.modulusLength ?? 0) >= 2048 ? RSA : []
  return kind === 'ed25519' ? EDWARDS : (BY_CURVE[details.namedCurve ?? ''] ?? [])
}

function fixedKeys(keys: KeyObject[]): KeySource {
  const version = digestOf(keys.map((key) => key.export({ format: 'jwk' })))
  return {
    algorithms: keys.flatMap(algorithmsOf),
    version: () => version,
    candidates: async ({ alg = '' }) => keys.filter((key) => algorithmsOf(key).includes(alg)),
  }
}

export const secretKey = (secret: string): KeySource => fixedKeys([createSecretKey(Buffer.from(secret))])

/** A file may hold several keys, as it does while one replaces another. */
export function publicKeys(file: string, loaded: LoadedConfig): KeySource {
  const text = loaded.readText(file, ['auth', 'jwt', 'publicKey'])
  const fail = (at: number, message: string) =>
    new ConfigError({ place: { file, line: text.slice(0, at).split('\n').length }, message })
  const keys = [...text.matchAll(/-----BEGIN ([A-Z ]+)-----[^-]*(?:-----END \1-----)?/g)].map((block) => {
    if (block[1]?.includes('PRIVATE')) throw fail(block.index, 'this is a private key; give only its public half')
    let key: KeyObject
    try {
      key = createPublicKey(block[0])
    } catch {
      throw fail(block.index, 'this is not a whole PEM public key or certificate')
    }
    if (algorithmsOf(key).length > 0) return key
    throw fail(block.index, 'expected an RSA key of at least 2048 bits, or a P-256, P-384, P-521 or Ed25519 key')
  })
  if (keys.length === 0) throw fail(0, 'expected a PEM public key or certificate, from -----BEGIN to -----END')
  return fixedKeys(keys)
}
