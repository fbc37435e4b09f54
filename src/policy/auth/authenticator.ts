import { deny, isRefusal, type Refusal } from '../../chain/refusal.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import type { AuthConfig } from '../../config/schema/auth.ts'
import { onFirstUse } from '../../runtime/first-use.ts'
import type { Caller } from '../../runtime/work-queue.ts'
import { matchesPattern, type Pattern, parsePattern } from '../matcher.ts'
import { variablesOf } from '../template.ts'
import { certificateMethod } from './certificate.ts'
import type { HttpService } from './http.ts'
import type { JwtMethod } from './jwt.ts'
import { type Account, type Credentials, isUnavailable, type Method, type Outcome, wrongCredentials } from './method.ts'
import { PasswordFile } from './password-file.ts'
import { parsePasswordFile } from './password-lines.ts'

const loadJwt = onFirstUse(() => import('./jwt.ts'))
const loadHttp = onFirstUse(() => import('./http.ts'))

const ANONYMOUS_ACCOUNT: Account = { username: undefined }
const anonymous: Method = {
  name: 'anonymous',
  basis: ({ username, password }) => (username === undefined && !password ? 'anonymous' : undefined),
  verify: () => ANONYMOUS_ACCOUNT,
}

const FOREIGN_ID = deny('this client id is not allowed', { rule: 'clientId' })

function parseIdPatterns(texts: string[] | undefined, { locate }: LoadedConfig): Pattern[] | undefined {
  return texts?.map((text, index) => {
    const place = locate(['auth', 'clientId', index])
    const pattern = parsePattern(text, place)
    if (!pattern.flatMap(variablesOf).some(({ name }) => name === 'tenant')) return pattern
    const message = '${tenant} is not known yet when auth.clientId is checked, and tenants never share ids anyway'
    throw new ConfigError({ place, message })
  })
}

/** One `auth` section, ready to judge credentials. */
export class Authenticator {
  #methods: Method[] = []
  #idPatterns: Pattern[] | undefined
  #passwords: PasswordFile | undefined
  #jwt: JwtMethod | undefined
  #http: HttpService | undefined

  /** It takes over the caches of `previous`, and calls `onChange` when a basis changes other than by a reload. */
  static async prepare(config: AuthConfig, loaded: LoadedConfig, onChange: () => void, previous = new Authenticator()) {
    const { certificate, passwordFile, jwt, http } = config
    const made = new Authenticator()
    made.#idPatterns = parseIdPatterns(config.clientId, loaded)
    if (passwordFile) {
      const text = loaded.readText(passwordFile, ['auth', 'passwordFile'])
      made.#passwords = new PasswordFile(
        await parsePasswordFile(text, passwordFile),
        loaded.config.limits.connectTimeout,
      )
    }
    if (jwt) made.#jwt = new (await loadJwt()).JwtMethod(jwt, loaded, onChange, previous.#jwt)
    if (http) made.#http = new (await loadHttp()).HttpService(http, loaded, previous.#http)
    made.#methods = [
      certificate && certificateMethod(certificate.username),
      made.#passwords,
      made.#jwt,
      // Only here is it known that the client has no certificate or token either.
      config.anonymous ? anonymous : undefined,
      made.#http,
    ].filter((method) => method !== undefined)
    return made
  }

  get admitsNobody(): boolean {
    return this.#methods.length === 0
  }

  commit(): void {
    this.#jwt?.commit()
  }

  /** Drops the cached answers about one client, or about all. */
  forget(credentials?: Credentials): void {
    this.#http?.forget(credentials)
  }

  /** The first method that knows the client, and its basis. */
  know(credentials: Credentials): { method: Method; basis: string } | undefined {
    for (const method of this.#methods) {
      const basis = method.basis(credentials)
      if (basis !== undefined) return { method, basis }
    }
    return undefined
  }

  async verify(credentials: Credentials, caller: Caller = {}): Promise<Outcome> {
    const method = this.know(credentials)?.method
    const outcome = await method?.verify(credentials, caller)
    if (outcome && (!isRefusal(outcome) || isUnavailable(outcome) || caller.background)) return outcome
    if (credentials.username === undefined) return outcome ?? wrongCredentials(undefined, 'no username')
    // A name that is not in the password file must not be refused any sooner than one that is.
    const unknown = method === this.#passwords ? undefined : await this.#passwords?.verify(credentials, caller)
    if (outcome) return outcome
    return isRefusal(unknown) ? unknown : wrongCredentials(undefined, 'no method knows the client')
  }

  checkId({ id, peer }: Credentials, { username, attributes = {} }: Account): Refusal | undefined {
    const identity = { id, username, attributes, tenant: undefined, address: peer.address }
    const allowed = this.#idPatterns?.some((pattern) => matchesPattern(pattern, id, identity)) ?? true
    return allowed ? undefined : FOREIGN_ID
  }
}
