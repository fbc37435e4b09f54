import { z } from 'zod'
import { isRefusal } from '../../chain/refusal.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { digestOf } from '../../runtime/digest.ts'
import { type Caller, WorkQueue } from '../../runtime/work-queue.ts'
import { AnswerCache } from './answer-cache.ts'
import { fetchBounded, type Reply, type Request } from './fetch-bounded.ts'
import { firstProblem, parseGrants, SUPERUSER } from './grants.ts'
import { type HttpConfig, RequestTemplate, UnsendableError } from './http-request.ts'
import { type Credentials, isUnavailable, type Method, type Outcome, unavailable, wrongCredentials } from './method.ts'

const MOST_IN_FLIGHT = 64
const MOST_WAITING = 10_000
const LARGEST_ANSWER = 256 * 1024

const answerSchema = z.object({
  result: z.enum(['allow', 'deny', 'ignore']),
  is_superuser: z.boolean().nullish(),
  client_attrs: z.record(z.string(), z.unknown()).nullish(),
  expire_at: z.number().nullish(),
  acl: z.unknown().optional(),
})

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

function interpret({ status, body }: Reply, username: string | undefined): Outcome {
  if (status === 204) return { username }
  if (status !== 200) return wrongCredentials('http', `the service answered ${status}`)
  const answer = parseJson(body)
  if (answer === undefined) return unavailable('http', 'the service’s answer is not JSON')
  const { data, error } = answerSchema.safeParse(answer)
  if (!data) return unavailable('http', firstProblem(error, 'the service’s answer'))
  if (data.result !== 'allow') return wrongCredentials('http', `the service answered ${data.result}`)
  const { grants, problem } = parseGrants(data.acl)
  if (problem) return unavailable('http', problem)
  const expiresAt = typeof data.expire_at === 'number' ? data.expire_at * 1000 : undefined
  if (expiresAt !== undefined && expiresAt <= Date.now()) return wrongCredentials('http', 'expire_at has passed')
  const attributes = data.client_attrs ?? undefined
  return { username, attributes, grants: data.is_superuser ? [SUPERUSER] : grants, expiresAt }
}

/** Rejects where the answer is not about the client, so that the queue does not take a quick failure for quick work. */
async function ask(request: Request, signal: AbortSignal): Promise<Reply> {
  const reply = await fetchBounded(request, signal, LARGEST_ANSWER)
  const { status } = reply
  const refuses = status >= 400 && status < 500 && status !== 408 && status !== 429
  if (status === 200 || status === 204 || refuses) return reply
  throw new Error(`the service answered ${status}`)
}

/** Asks a service that answers as EMQX expects. It comes last, and is asked about every client that gets this far. */
export class HttpService implements Method {
  readonly name = 'http'
  readonly #config: HttpConfig
  readonly #template: RequestTemplate
  readonly #basis: string
  // A reload keeps both, so that it sends the service nothing.
  readonly #queue: WorkQueue
  readonly #cache: AnswerCache

  constructor(config: HttpConfig, { locate }: LoadedConfig, previous?: HttpService) {
    this.#config = config
    this.#template = new RequestTemplate(config, locate)
    this.#basis = digestOf('http', config.url, config.method, config.headers, config.body)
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
      // With the lifetime, so that a reload that changes it finds none of the old answers.
      const key = this.#cache.keyFor([request, cache], username ?? request)
      const remembered = this.#cache.get(key)
      if (remembered) return interpret(remembered, username)
      const task = async (signal: AbortSignal) => this.#remember(key, await ask(request, signal))
      return interpret(await this.#queue.run(task, { ...caller, timeout, key }), username)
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

  /** Also when the client has left meanwhile, since it is likely to try again. */
  #remember(key: string, reply: Reply): Reply {
    const { cache } = this.#config
    if (!cache) return reply
    const outcome = interpret(reply, undefined)
    if (!isRefusal(outcome)) {
      const left = (outcome.expiresAt ?? Number.POSITIVE_INFINITY) - Date.now()
      this.#cache.set(key, reply, true, Math.min(cache, left))
    } else if (!isUnavailable(outcome)) this.#cache.set(key, reply, false, cache)
    return reply
  }
}
