import { isDeepStrictEqual } from 'node:util'
import type { Logger } from 'pino'
import { isRefusal, type Refusal } from '../../../chain/refusal.ts'
import type { LoadedConfig } from '../../../config/loaded.ts'
import { ConfigError } from '../../../config/problem.ts'
import type { SqlConfig } from '../../../config/schema/auth-sql.ts'
import { digestOf } from '../../../runtime/digest.ts'
import { type Caller, NotServedError } from '../../../runtime/work-queue.ts'
import { SUPERUSER } from '../grants.ts'
import { type Account, type Credentials, type Method, type Outcome, unavailable, wrongCredentials } from '../method.ts'
import { decoyIndex } from '../password-check.ts'
import { QueryError, type Result, type Row, TooManyRowsError, ValueError } from './connection.ts'
import { type Login, LoginCache } from './login-cache.ts'
import { type Observer, Pool } from './pool.ts'
import {
  attributesOf,
  columnsProblem,
  expiryOf,
  grantsOf,
  inLowerCase,
  isSuperuser,
  type QueryName,
  RowError,
  textIn,
} from './rows.ts'
import { parseStatement, type Statement, valuesFor } from './statement.ts'
import { matchesStored, readPassword, type StoredPassword } from './stored-password.ts'
import { parseTarget, type Target } from './target.ts'

const AMBIGUOUS = 'auth.sql.user gave more than one row'
const DECOYS = 64
/** Stands in until a row has been seen: bcrypt at its usual cost. */
const FIRST_DECOY = { hash: `$2b$10$${'.'.repeat(53)}` }
/** A database that fails now and then is reported at most this often. */
const WARN_EVERY = 10_000

export interface Queries {
  readonly user: Statement
  readonly grants: Statement | undefined
}

/** Throws a ConfigError. */
export function parseSql(config: SqlConfig, loaded: LoadedConfig): { target: Target; queries: Queries } {
  const target = parseTarget(config, loaded)
  const placeOf = (name: QueryName) => loaded.locate(['auth', 'sql', name])
  const parse = (name: QueryName, text: string) =>
    parseStatement(text, target.dialect, `auth.sql.${name}`, placeOf(name))
  const user = parse('user', config.user)
  if (user.variables.length === 0) {
    const message =
      'auth.sql.user has no variable, so it finds one row for every client; compare a column with ${username}'
    throw new ConfigError({ place: placeOf('user'), message })
  }
  return { target, queries: { user, grants: config.grants === undefined ? undefined : parse('grants', config.grants) } }
}

/** A refused connection to a name with several addresses has a code, and no message. */
export const causeOf = (error: unknown): string =>
  ((error as Error).message || String((error as NodeJS.ErrnoException).code)).slice(0, 300)

function reportOutages(log: Logger | undefined): Observer {
  let down = false
  let quietUntil = 0
  return (failure) => {
    // These are about one client.
    if (failure instanceof ValueError || failure instanceof TooManyRowsError) return
    if (failure && !down && performance.now() >= quietUntil) {
      down = true
      quietUntil = performance.now() + WARN_EVERY
      log?.warn({ reason: causeOf(failure) }, 'the database is unavailable')
    } else if (!failure && down) {
      down = false
      log?.info('the database is available again')
    }
  }
}

/** Looks a client up in PostgreSQL or MySQL. */
export class SqlMethod implements Method {
  readonly name = 'sql'
  readonly #config: SqlConfig
  readonly #queries: Queries
  readonly #basis: string
  readonly #hashTimeout: number
  readonly #pool: Pool
  readonly #cache: LoginCache
  /** Passwords of rows that were seen, whose cost an unknown user is made to pay. */
  readonly #decoys: Map<number, StoredPassword>
  /** What each connected client's password has matched, so that asking about it again costs no hashing. */
  readonly #matched: WeakMap<Credentials, string>

  private constructor(config: SqlConfig, queries: Queries, pool: Pool, hashTimeout: number, previous?: SqlMethod) {
    const { dialect, host, port, socket, user, database } = pool.target
    this.#config = config
    this.#queries = queries
    this.#basis = digestOf('sql', dialect, host, port, socket, user, database, queries, config.hash)
    this.#hashTimeout = hashTimeout
    this.#pool = pool
    this.#cache = previous ? previous.#cache : new LoginCache()
    this.#decoys = previous ? previous.#decoys : new Map()
    this.#matched = previous ? previous.#matched : new WeakMap()
  }

  /** Opens no connection, so mproxy starts while the database is down, and a reload that fails leaves nothing behind. */
  static async prepare(
    config: SqlConfig,
    loaded: LoadedConfig,
    previous?: SqlMethod,
    log?: Logger,
  ): Promise<SqlMethod> {
    const { target, queries } = parseSql(config, loaded)
    const kept = previous && isDeepStrictEqual(previous.#pool.target, target) ? previous.#pool : undefined
    const pool = kept ?? (await Pool.for(target, reportOutages(log)))
    return new SqlMethod(config, queries, pool, loaded.config.limits.connectTimeout, previous)
  }

  /** A reload has put `next` in its place, or nothing. */
  retire(next: SqlMethod | undefined): void {
    if (!next || next.#pool !== this.#pool) this.#pool.drain()
  }

  close(): void {
    this.#pool.close()
  }

  forget(credentials?: Credentials): void {
    this.#cache.forget(credentials)
  }

  basis({ username }: Credentials): string | undefined {
    return username === undefined && this.#queries.user.variables.every((name) => name === 'username')
      ? undefined
      : this.#basis
  }

  /** Undefined where there is no row. */
  async verify(credentials: Credentials, caller: Caller = {}): Promise<Outcome | undefined> {
    const { cache } = this.#config
    const { generation } = this.#cache
    const request = cache && !caller.background ? this.#requestOf(credentials) : undefined
    const cached = request === undefined ? undefined : this.#cache.get(credentials, request)
    const login =
      cached ?? (await this.#lookUp(credentials, caller).catch((error) => unavailable('sql', causeOf(error))))
    if (!login || isRefusal(login)) return login
    if (cache && request && !cached) this.#cache.set(credentials, request, login, cache, generation)
    this.#matched.set(credentials, login.matched)
    return login.account
  }

  /** Who the client would be if its password were right, for `explain`. Undefined where there is no row. */
  async describe(credentials: Credentials): Promise<Outcome | undefined> {
    try {
      const [found, second] = (await this.#ask('user', this.#queries.user, credentials, {})).rows
      if (second) return wrongCredentials('sql', AMBIGUOUS)
      return found && (await this.#accountOf(inLowerCase(found), attributesOf(found), credentials, {}))
    } catch (error) {
      return unavailable('sql', causeOf(error))
    }
  }

  /** Refuses a client without a row, after the hashing that a wrong password would have cost. */
  refuseUnknown(credentials: Credentials, caller: Caller): Promise<Refusal> {
    return this.#refuseAfterDecoy(credentials, caller, 'auth.sql.user gave no row')
  }

  async #refuseAfterDecoy(credentials: Credentials, caller: Caller, detail: string): Promise<Refusal> {
    const [any = this.#config.hash ? undefined : FIRST_DECOY] = this.#decoys.values()
    const decoy = this.#decoys.get(this.#decoySlot(credentials)) ?? any
    try {
      if (decoy && !caller.background) await this.#matches(credentials, decoy, caller)
      return wrongCredentials('sql', detail)
    } catch (error) {
      return unavailable('sql', causeOf(error))
    }
  }

  #decoySlot({ username, id }: Credentials): number {
    return decoyIndex(username ?? id, DECOYS)
  }

  #matches({ password = '' }: Credentials, stored: StoredPassword, caller: Caller): Promise<boolean> {
    return matchesStored(password, stored, { ...caller, timeout: this.#hashTimeout })
  }

  #requestOf(credentials: Credentials): string {
    const { user, grants } = this.#queries
    const values = [user, grants].map((statement) => statement && valuesFor(statement, credentials))
    return digestOf(this.#basis, this.#config.cache, values, credentials.password)
  }

  async #lookUp(credentials: Credentials, caller: Caller): Promise<Login | Refusal | undefined> {
    const [found, second] = (await this.#ask('user', this.#queries.user, credentials, caller)).rows
    if (!found) return undefined
    if (second) return this.#refuseAfterDecoy(credentials, caller, AMBIGUOUS)
    const row = inLowerCase(found)
    const stored = readPassword(row.password_hash, row.salt, this.#config.hash)
    if (typeof stored === 'string')
      return this.#refuseAfterDecoy(credentials, caller, `the row’s password_hash ${stored}`)
    this.#decoys.set(this.#decoySlot(credentials), stored)
    const matched = digestOf(stored)
    const fits = this.#matched.get(credentials) === matched || (await this.#matches(credentials, stored, caller))
    if (!fits || !credentials.password) return wrongCredentials('sql', 'wrong password')
    const account = await this.#accountOf(row, attributesOf(found), credentials, caller)
    return isRefusal(account) ? account : { account, matched }
  }

  async #accountOf(
    row: Row,
    attributes: Account['attributes'],
    credentials: Credentials,
    caller: Caller,
  ): Promise<Outcome> {
    const expiresAt = expiryOf(row)
    if (expiresAt !== undefined && expiresAt <= Date.now())
      return wrongCredentials('sql', 'the row’s expire_at has passed')
    // A query that is not told the username does not vouch for it.
    const vouched = this.#queries.user.variables.includes('username') ? credentials.username : undefined
    const username = 'username' in row ? textIn(row.username) || undefined : vouched
    const clientId = textIn(row.clientid_override) || undefined
    const account = { username, clientId, attributes, expiresAt }
    if (isSuperuser(row)) return { ...account, grants: [SUPERUSER] }
    if (!this.#queries.grants) return account
    const verified = { ...credentials, username, id: clientId ?? credentials.id }
    return {
      ...account,
      grants: grantsOf(await this.#ask('grants', this.#queries.grants, verified, caller), attributes),
    }
  }

  async #ask(name: QueryName, statement: Statement, credentials: Credentials, caller: Caller): Promise<Result> {
    const result = await this.#pool.query(statement.text, valuesFor(statement, credentials), caller).catch((error) => {
      if (error instanceof ValueError && name === 'user') return undefined
      const isOfQuery = error instanceof QueryError || error instanceof NotServedError
      throw new Error(`${isOfQuery ? `auth.sql.${name}` : 'the database'}: ${causeOf(error)}`)
    })
    if (!result) return { columns: [], rows: [] }
    const problem = columnsProblem(name, result.columns)
    if (problem) throw new RowError(`auth.sql.${name} ${problem}`)
    return result
  }
}
