import { X509Certificate } from 'node:crypto'
import { decodeProtectedHeader, errors, type JWTPayload, jwtVerify } from 'jose'
import type { Logger } from 'pino'
import { deny, isRefusal } from '../../chain/refusal.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import { digestOf } from '../../runtime/digest.ts'
import { type Caller, NotServedError, WorkQueue } from '../../runtime/work-queue.ts'
import { accountReader, type JwtConfig } from './jwt-claims.ts'
import { KeysUnavailableError, RemoteKeySet } from './jwt-key-set.ts'
import { type KeySource, publicKeys, secretKey } from './jwt-keys.ts'
import { findToken, type TokenPlaces } from './jwt-token.ts'
import { type Credentials, type Method, type Outcome, unavailable, wrongCredentials } from './method.ts'

/** Signatures are checked on the thread pool. A wait for the key set is outside, so that it holds no place. */
const signatures = new WorkQueue(16, 10_000)

/** A token is often used in the second that it was issued, by an issuer whose clock is a little ahead. */
const NBF_LEEWAY = 5000

const EXPIRED = deny('the token has expired', { code: 'bad-credentials', rule: 'jwt' })

function requireOrigins({ config, locate }: LoadedConfig): void {
  const open = config.listeners.find(({ url, origins }) => url.startsWith('ws') && !origins)
  if (!open) return
  throw new ConfigError({
    place: locate(['auth', 'jwt', 'cookie']),
    message: `auth.jwt.cookie needs origins on the listener ${open.url}: a browser sends its cookies for any site that asks`,
  })
}

function readCa(file: string, loaded: LoadedConfig): string {
  const key = ['auth', 'jwt', 'ca']
  const text = loaded.readText(file, key)
  try {
    new X509Certificate(text)
  } catch {
    throw new ConfigError({ place: loaded.locate(key), message: 'auth.jwt.ca holds no PEM certificate' })
  }
  return text
}

export class JwtMethod implements Method {
  readonly name = 'jwt'
  readonly #timeout: number
  readonly #config: JwtConfig
  readonly #keys: KeySource
  readonly #inherited: boolean
  readonly #settings: string
  readonly #ca: string | undefined
  readonly #places: TokenPlaces
  readonly #account: ReturnType<typeof accountReader>

  /** `onWithdrawal` is called when a key has left the issuer's set. */
  constructor(config: JwtConfig, loaded: LoadedConfig, onWithdrawal: () => void, previous?: JwtMethod, log?: Logger) {
    const { discovery, jwks, publicKey, secret, issuer, audience, username, cookie, from, claims, leeway } = config
    if (cookie !== undefined) requireOrigins(loaded)
    this.#config = config
    this.#timeout = loaded.config.limits.connectTimeout
    this.#account = accountReader(config, loaded)
    this.#ca = config.ca === undefined ? undefined : readCa(config.ca, loaded)
    // Beside an HTTP service, a password of `Bearer …` is that service's to judge unless `from` says otherwise.
    const keepsBearer = !from && loaded.config.auth?.http !== undefined
    this.#places = { from: from ?? ['password', 'header', 'cookie'], cookie, keepsBearer }
    this.#settings = digestOf('jwt', issuer, audience, username, this.#places, claims, leeway)
    const location = discovery ? { discovery, issuers: issuer ?? [] } : jwks && { jwks }
    const before = previous ? previous.#keys : undefined
    if (location) {
      const fresh = new RemoteKeySet(location, this.#ca, onWithdrawal, log)
      this.#keys = before instanceof RemoteKeySet && before.id === fresh.id ? before : fresh
    } else this.#keys = secret === undefined ? publicKeys(publicKey ?? '', loaded) : secretKey(secret)
    this.#inherited = this.#keys === before
  }

  /** A reload is the operator's way to have a withdrawn key noticed now. */
  commit(): void {
    if (!this.#inherited || !(this.#keys instanceof RemoteKeySet)) return
    this.#keys.ca = this.#ca
    void this.#keys.refresh()
  }

  basis(credentials: Credentials): string | undefined {
    const token = findToken(credentials, this.#places)
    return token && this.#settings + this.#keys.version(token)
  }

  async verify(credentials: Credentials, caller: Caller = {}): Promise<Outcome> {
    const token = findToken(credentials, this.#places) ?? ''
    try {
      // A connected client's key is not a new one. Looking again would put off its revocation while the issuer is down.
      const claims = await this.#claims(token, caller, !caller.background)
      if (!claims) return wrongCredentials('jwt', 'no key verifies the token’s signature')
      const outcome = this.#account(claims, credentials)
      // jose has one tolerance for nbf and exp, and by default exp is to have none.
      return !isRefusal(outcome) && (outcome.expiresAt ?? Number.POSITIVE_INFINITY) <= Date.now() ? EXPIRED : outcome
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
    const { audience, leeway = NBF_LEEWAY } = this.#config
    const header = decodeProtectedHeader(token)
    if (!algorithms.includes(header.alg ?? '')) throw new Error('the token’s algorithm does not fit the key')
    for (const key of await this.#keys.candidates(header)) {
      const issuer = this.#config.issuer ?? this.#keys.issuer
      try {
        const check = () => jwtVerify(token, key, { algorithms, issuer, audience, clockTolerance: leeway / 1000 })
        return (await signatures.run(check, { ...caller, timeout: this.#timeout })).payload
      } catch (error) {
        if (!(error instanceof errors.JWSSignatureVerificationFailed)) throw error
      }
    }
    return mayLookAgain && (await this.#keys.lookAgain?.()) ? this.#claims(token, caller, false) : undefined
  }
}
