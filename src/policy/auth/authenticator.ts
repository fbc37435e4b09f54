import type { Logger } from 'pino'
import { deny, isRefusal, type Refusal } from '../../chain/refusal.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { ConfigError } from '../../config/problem.ts'
import type { AuthConfig } from '../../config/schema/auth.ts'
import { onFirstUse } from '../../runtime/first-use.ts'
import type { Caller } from '../../runtime/work-queue.ts'
import { matchesPattern, type Pattern, parsePattern } from '../matcher.ts'
import { variablesOf } from '../template.ts'
import { anonymousMethod, offersNothing } from './anonymous.ts'
import { certificateMethod } from './certificate.ts'
import type { HttpService } from './http.ts'
import type { JwtMethod } from './jwt.ts'
import { type Account, type Credentials, isUnavailable, type Method, type Outcome, wrongCredentials } from './method.ts'
import { PasswordFile } from './password-file.ts'
import { parsePasswordFile } from './password-lines.ts'
import type { SqlMethod } from './sql/index.ts'

const loadSql = onFirstUse(() => import('./sql/index.ts'))
const loadJwt = onFirstUse(() => import('./jwt.ts'))
const loadHttp = onFirstUse(() => import('./http.ts'))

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
  #anonymous: Method | undefined
  #sql: SqlMethod | undefined
  #http: HttpService | undefined
  #recheck: number | undefined

  /** It takes over the caches and connections of `previous`, and calls `onChange` when a basis changes other than by a reload. */
  static async prepare(
    config: AuthConfig,
    loaded: LoadedConfig,
    onChange: () => void,
    previous = new Authenticator(),
    log?: Logger,
  ) {
    const { certificate, passwordFile, jwt, sql, http } = config
    const made = new Authenticator()
    made.#idPatterns = parseIdPatterns(config.clientId, loaded)
    made.#anonymous = anonymousMethod(config.anonymous, loaded)
    made.#recheck = config.recheck
    if (passwordFile) {
      const text = loaded.readText(passwordFile, ['auth', 'passwordFile'])
      made.#passwords = new PasswordFile(
        await parsePasswordFile(text, passwordFile),
        loaded.config.limits.connectTimeout,
      )
    }
    if (jwt) made.#jwt = new (await loadJwt()).JwtMethod(jwt, loaded, onChange, previous.#jwt, log)
    if (sql) made.#sql = await (await loadSql()).SqlMethod.prepare(sql, loaded, previous.#sql, log)
    if (http) made.#http = new (await loadHttp()).HttpService(http, loaded, previous.#http)
    made.#methods = [
      certificate && certificateMethod(certificate.username),
      made.#passwords,
      made.#jwt,
      // Only here is it known that the client has no certificate or token either.
      made.#anonymous,
      made.#sql,
      made.#http,
    ].filter((method) => method !== undefined)
    return made
  }

  get admitsNobody(): boolean {
    return this.#methods.length === 0
  }

  /** In milliseconds. */
  get recheck(): number | undefined {
    return this.#recheck
  }

  commit(previous: Authenticator | undefined): void {
    this.#jwt?.commit()
    if (previous) previous.#sql?.retire(this.#sql)
  }

  close(): void {
    this.#sql?.close()
  }

  /** Drops the cached answers about one client, or about all. */
  forget(credentials?: Credentials): void {
    this.#sql?.forget(credentials)
    this.#http?.forget(credentials)
  }

  /** The first method that may know the client, and the basis of the answer. */
  know(credentials: Credentials): { method: Method; basis: string } | undefined {
    for (const method of this.#methods) {
      const basis = method.basis(credentials)
      if (basis === undefined) continue
      // Only a query tells whether the database knows the client, so the answer may also be the service's.
      return { method, basis: method === this.#sql ? basis + (this.#http?.basis() ?? '') : basis }
    }
    return undefined
  }

  /** Whether the answer comes from a database or a service, and so can change while the config stays the same. */
  isRemote(credentials: Credentials): boolean {
    const method = this.know(credentials)?.method
    return method !== undefined && (method === this.#sql || method === this.#http)
  }

  async verify(credentials: Credentials, caller: Caller = {}): Promise<Outcome> {
    const { method } = this.know(credentials) ?? {}
    const first = await method?.verify(credentials, caller)
    const hasNoRow = method !== undefined && first === undefined
    const outcome = hasNoRow ? await this.#http?.verify(credentials, caller) : first
    if (outcome && (!isRefusal(outcome) || isUnavailable(outcome) || caller.background)) return outcome
    // A name that is not in the database, or not in the password file, must not be refused any sooner than one that is.
    const ofSql = hasNoRow ? await this.#sql?.refuseUnknown(credentials, caller) : undefined
    if (credentials.username === undefined) return outcome ?? ofSql ?? this.#refuseNameless(credentials)
    const skipsFile = method === this.#passwords || (ofSql && caller.background)
    const ofFile = skipsFile ? undefined : await this.#passwords?.verify(credentials, caller)
    return outcome ?? ofSql ?? (isRefusal(ofFile) ? ofFile : wrongCredentials(undefined, 'no method knows the client'))
  }

  #refuseNameless(credentials: Credentials): Refusal {
    return this.#anonymous && offersNothing(credentials)
      ? wrongCredentials('anonymous', 'no username, and auth.anonymous does not cover this listener and address')
      : wrongCredentials(undefined, 'no username')
  }

  /** The id that counts is the one that the client will have. */
  checkId({ id: given, peer }: Credentials, account: Account): Refusal | undefined {
    const { username, attributes = {}, clientId: id = given } = account
    const identity = { id, username, attributes, tenant: undefined, address: peer.address }
    const allowed = this.#idPatterns?.some((pattern) => matchesPattern(pattern, id, identity)) ?? true
    return allowed ? undefined : FOREIGN_ID
  }
}
