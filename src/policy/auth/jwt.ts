import { decodeProtectedHeader, errors, type JWTPayload, jwtVerify } from 'jose'
import { deny } from '../../chain/refusal.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import type { AuthConfig } from '../../config/schema/auth.ts'
import { digestOf } from '../../runtime/digest.ts'
import { type Caller, NotServedError, WorkQueue } from '../../runtime/work-queue.ts'
import { stringProblem } from '../../wire/encode.ts'
import { parseGrants } from './grants.ts'
import { KeysUnavailableError, RemoteKeySet } from './jwt-key-set.ts'
import { type KeySource, publicKeys, secretKey } from './jwt-keys.ts'
import { findToken } from './jwt-token.ts'
import { type Credentials, type Method, type Outcome, unavailable, wrongCredentials } from './method.ts'

/** Signatures are checked on the thread pool. A wait for the key set is outside, so that it holds no place. */
const signatures = new WorkQueue(16, 10_000)

type JwtConfig = NonNullable<AuthConfig['jwt']>

const EXPIRED = deny('the token has expired', { code: 'bad-credentials', rule: 'jwt' })

function requireOrigins({ config, locate }: LoadedConfig): void {
  const open = config.listeners.find(({ url, origins }) => url.startsWith('ws') && !origins)
  if (!open) return
  throw new ConfigError({
    place: locate(['auth', 'jwt', 'cookie']),
    message: `auth.jwt.cookie needs origins on the listener ${open.url}: a browser sends its cookies for any site that asks`,
  })
}

export class JwtMethod implements Method {
  readonly name = 'jwt'
  readonly #timeout: number
  readonly #config: JwtConfig
  readonly #keys: KeySource
  readonly #inherited: boolean
  readonly #settings: string

  /** `onWithdrawal` is called when a key has left the issuer's set. */
  constructor(config: JwtConfig, loaded: LoadedConfig, onWithdrawal: () => void, previous?: JwtMethod) {
    const { jwks, publicKey, secret, issuer, audience, username, cookie } = config
    if (cookie !== undefined) requireOrigins(loaded)
    this.#config = config
    this.#timeout = loaded.config.limits.connectTimeout
    this.#settings = digestOf('jwt', issuer, audience, username, cookie)
    const kept = previous && jwks !== undefined && previous.#config.jwks === jwks ? previous.#keys : undefined
    this.#inherited = kept !== undefined
    if (jwks !== undefined) this.#keys = kept ?? new RemoteKeySet(new URL(jwks).href, onWithdrawal)
    else if (secret !== undefined) this.#keys = secretKey(secret)
    else this.#keys = publicKeys(publicKey ?? '', loaded)
  }

  /** A reload is the operator's way to have a withdrawn key noticed now. */
  commit(): void {
    if (this.#inherited && this.#keys instanceof RemoteKeySet) void this.#keys.refresh()
  }

  basis(credentials: Credentials): string | undefined {
    const token = findToken(credentials, this.#config.cookie)
    return token && this.#settings + this.#keys.version(token)
  }

  async verify(credentials: Credentials, caller: Caller = {}): Promise<Outcome> {
    const token = findToken(credentials, this.#config.cookie) ?? ''
    try {
      // A connected client's key is not a new one. Looking again would put off its revocation while the issuer is down.
      const claims = await this.#claims(token, caller, !caller.background)
      return claims ? this.#account(claims) : wrongCredentials('jwt', 'no key verifies the token’s signature')
    } catch (error) {
      if (error instanceof KeysUnavailableError || error instanceof NotServedError)
        return unavailable('jwt', error.message)
      // Only a token with a good signature gets as far as its expiry.
      if (error instanceof errors.JWTExpired) return EXPIRED
      return wrongCredentials('jwt', (error as Error).message.slice(0, 200))
    }
  }

  async #claims(token: string, caller: Caller, mayLookAgain: boolean): Promise<JWTPayload | undefined> {
    const { algorithms } = this.#keys
    const { issuer, audience } = this.#config
    const header = decodeProtectedHeader(token)
    if (!algorithms.includes(header.alg ?? '')) throw new Error('the token’s algorithm does not fit the key')
    for (const key of await this.#keys.candidates(header)) {
      try {
        const check = () => jwtVerify(token, key, { algorithms, issuer, audience })
        return (await signatures.run(check, { ...caller, timeout: this.#timeout })).payload
      } catch (error) {
        if (!(error instanceof errors.JWSSignatureVerificationFailed)) throw error
      }
    }
    return mayLookAgain && (await this.#keys.lookAgain?.()) ? this.#claims(token, caller, false) : undefined
  }

  #account({ acl, ...attributes }: JWTPayload): Outcome {
    const claim = this.#config.username
    const name = attributes[claim]
    const username = Number.isSafeInteger(name) ? String(name) : name
    if (typeof username !== 'string' || username === '' || stringProblem(username)) {
      return wrongCredentials('jwt', `the token has no username in its "${claim}" claim`)
    }
    const { grants, problem } = parseGrants(acl)
    if (problem) return wrongCredentials('jwt', problem)
    return { username, attributes, grants, expiresAt: attributes.exp === undefined ? undefined : attributes.exp * 1000 }
  }
}
