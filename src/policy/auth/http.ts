import { isUtf8 } from 'node:buffer'
import { isRefusal } from '../../chain/refusal.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { digestOf } from '../../runtime/digest.ts'
import { type Caller, WorkQueue } from '../../runtime/work-queue.ts'
import { textOf } from '../template.ts'
import { AnswerCache } from './answer-cache.ts'
import type { Reply, Request } from './fetch-bounded.ts'
import { SUPERUSER } from './grants.ts'
import { emqxAccount } from './http-account.ts'
import { askService, readEmqx, readGoAuth, readStatus } from './http-replies.ts'
import { type HttpConfig, type Reader, RequestTemplate, UnsendableError } from './http-request.ts'
import { type Credentials, type Method, type Outcome, unavailable, wrongCredentials } from './method.ts'

const MOST_IN_FLIGHT = 64
const MOST_WAITING = 10_000
const KEY = ['auth', 'http']
const DEFAULT_BODY = { username: '${username}', password: '${password}', clientid: '${clientId}' }

function passwordText({ password = '' }: Credentials): string {
  const bytes = Buffer.from(password, 'latin1')
  if (!isUtf8(bytes)) throw new UnsendableError('the password is not UTF-8 text')
  return bytes.toString()
}

const VARIABLES = new Map<string, Reader<Credentials>>([
  ['username', ({ username }) => username],
  ['password', passwordText],
  ['clientId', ({ id }) => id],
  ['peerhost', ({ peer }) => peer.address],
  ['cert_common_name', ({ peer }) => textOf(peer.certificate?.subject.CN)],
])

/** The reply is kept as it came, so that each client gets attributes of its own, which hooks may edit. */
interface Answer extends Reply {
  /** What the `superuser` URL said. */
  superuser?: boolean
}

function loginTemplate(config: HttpConfig, loaded: LoadedConfig): RequestTemplate<Credentials> {
  const template = new RequestTemplate(config, loaded, {
    key: KEY,
    variables: VARIABLES,
    defaultBody: (used) =>
      config.dialect === 'go-auth' || (config.method === 'POST' && used.size === 0) ? DEFAULT_BODY : undefined,
  })
  if (template.variables.size > 0) return template
  return template.fail(
    [],
    'the request tells the service nothing of the client; use a variable such as ${username} in it',
  )
}

function superuserTemplate(config: HttpConfig, loaded: LoadedConfig): RequestTemplate<Credentials> | undefined {
  if (config.superuser === undefined) return undefined
  const shape = {
    key: KEY,
    urlKey: 'superuser',
    variables: VARIABLES,
    defaultBody: () => ({ username: '${username}' }),
  }
  return new RequestTemplate({ ...config, url: config.superuser, body: undefined }, loaded, shape)
}

/** Asks a service. It comes last, and is asked about every client that gets this far. */
export class HttpService implements Method {
  readonly name = 'http'
  readonly #config: HttpConfig
  readonly #template: RequestTemplate<Credentials>
  readonly #superuser: RequestTemplate<Credentials> | undefined
  readonly #basis: string
  // A reload keeps both, so that it sends the service nothing.
  readonly #queue: WorkQueue
  readonly #cache: AnswerCache<Answer>

  constructor(config: HttpConfig, loaded: LoadedConfig, previous?: HttpService) {
    const { url, method, headers, body, dialect, params, response, superuser } = config
    this.#config = config
    this.#template = loginTemplate(config, loaded)
    this.#superuser = superuserTemplate(config, loaded)
    this.#basis = digestOf('http', url, method, headers, body, dialect, params, response, superuser)
    this.#queue = previous ? previous.#queue : new WorkQueue(MOST_IN_FLIGHT, MOST_WAITING)
    this.#cache = previous ? previous.#cache : new AnswerCache()
  }

  basis(): string {
    return this.#basis
  }

  async verify(credentials: Credentials, caller: Caller = {}): Promise<Outcome> {
    const username = this.#vouchedName(credentials)
    const { timeout, cache } = this.#config
    try {
      const request = this.#template.fill(credentials)
      const ofSuperuser = username === undefined ? undefined : this.#superuser?.fill(credentials)
      // With the lifetime, so that a reload that changes it finds none of the old answers.
      const key = this.#cache.keyFor([this.#basis, request, ofSuperuser, cache], username ?? request)
      // A check in the background is there to notice a change.
      const remembered = caller.background ? undefined : this.#cache.get(key)
      const task = (signal: AbortSignal) => this.#ask(key, request, ofSuperuser, signal)
      return this.#interpret(remembered ?? (await this.#queue.run(task, { ...caller, timeout, key })), username)
    } catch (error) {
      return (error instanceof UnsendableError ? wrongCredentials : unavailable)('http', (error as Error).message)
    }
  }

  /** Drops the answers about this client's username, whatever its id or address was, or all answers. */
  forget(credentials?: Credentials): void {
    try {
      if (credentials) this.#cache.forget(this.#vouchedName(credentials) ?? this.#template.fill(credentials))
      else this.#cache.clear()
    } catch (error) {
      // What cannot be sent has no answer.
      if (!(error instanceof UnsendableError)) throw error
    }
  }

  /** A service that is not told the username does not vouch for it. */
  #vouchedName({ username }: Credentials): string | undefined {
    return this.#template.variables.has('username') ? username : undefined
  }

  /**
   * Rejects where the answer is not about the client, so that the queue does not take a quick failure for quick work. An
   * answer is remembered also when the client has left meanwhile, since it is likely to try again.
   */
  async #ask(key: string, request: Request, ofSuperuser: Request | undefined, signal: AbortSignal): Promise<Answer> {
    const { cache, response } = this.#config
    const answer: Answer = await askService(request, signal)
    const outcome = this.#interpret(answer, undefined)
    if (isRefusal(outcome)) {
      if (cache) this.#cache.set(key, answer, false, cache, answer.body.length)
      return answer
    }
    if (ofSuperuser) answer.superuser = readGoAuth(await askService(ofSuperuser, signal), response).allowed
    const left = (outcome.expiresAt ?? Number.POSITIVE_INFINITY) - Date.now()
    if (cache) this.#cache.set(key, answer, true, Math.min(cache, left), answer.body.length)
    return answer
  }

  /** Throws a BadAnswerError. */
  #interpret(answer: Answer, username: string | undefined): Outcome {
    const { dialect, response } = this.#config
    if (dialect === 'emqx') {
      const { allowed, detail, fields = {} } = readEmqx(answer)
      return allowed ? emqxAccount(fields, username) : wrongCredentials('http', detail)
    }
    const { allowed, detail } = dialect === 'status' ? readStatus(answer) : readGoAuth(answer, response)
    return allowed ? { username, grants: answer.superuser ? [SUPERUSER] : undefined } : wrongCredentials('http', detail)
  }
}
