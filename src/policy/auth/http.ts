import { z } from 'zod'
import { isRefusal } from '../../chain/refusal.ts'
import type { LoadedConfig } from '../../config/loaded.ts'
import { digestOf, ExpiringMap } from '../expiring-map.ts'
import { fetchBounded, type Reply, type Request } from './fetch-bounded.ts'
import { firstProblem, parseGrants, SUPERUSER } from './grants.ts'
import { type HttpConfig, RequestTemplate, UnsendableError } from './http-request.ts'
import { type Credentials, type Method, type Outcome, unavailable, wrongCredentials } from './method.ts'
import { WorkQueue } from './work-queue.ts'

const MOST_IN_FLIGHT = 64
const MOST_WAITING = 10_000
const LARGEST_ANSWER = 256 * 1024
const CACHE_BYTES = 8 * 2 ** 20
const ENTRY_BYTES = 256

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
  if (status !== 200) {
    const aboutTheClient = status >= 400 && status < 500 && status !== 408 && status !== 429
    return (aboutTheClient ? wrongCredentials : unavailable)('http', `the service answered ${status}`)
  }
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

/** What a reload keeps, so that it sends the service nothing. */
class Memory {
  readonly queue = new WorkQueue(MOST_IN_FLIGHT, MOST_WAITING)
  readonly inFlight = new Map<string, Promise<Reply>>()
  // Apart, so that a flood of wrong passwords pushes no device out.
  readonly allowed = new ExpiringMap<Reply>(CACHE_BYTES)
  readonly refused = new ExpiringMap<Reply>(CACHE_BYTES / 8)
}

/** Asks a service that answers as EMQX expects. It comes last, and is asked about every client that gets this far. */
export class HttpService implements Method {
  readonly #config: HttpConfig
  readonly #template: RequestTemplate
  readonly #basis: string
  readonly #memory: Memory

  constructor(config: HttpConfig, locate: LoadedConfig['locate'], previous?: HttpService) {
    this.#config = config
    this.#template = new RequestTemplate(config, locate)
    this.#basis = digestOf('http', config.url, config.method, config.headers, config.body)
    this.#memory = previous && previous.#config.cache === config.cache ? previous.#memory : new Memory()
  }

  basis(): string {
    return this.#basis
  }

  async verify(credentials: Credentials): Promise<Outcome> {
    // A service that is not told the username does not vouch for it.
    const username = this.#template.variables.has('username') ? credentials.username : undefined
    try {
      const request = this.#template.fill(credentials)
      const key = digestOf(request)
      const remembered = this.#memory.allowed.get(key) ?? this.#memory.refused.get(key)
      if (remembered) return interpret(remembered, username)
      const reply = await this.#ask(key, request)
      const outcome = interpret(reply, username)
      this.#remember(key, reply, outcome)
      return outcome
    } catch (error) {
      return (error instanceof UnsendableError ? wrongCredentials : unavailable)('http', (error as Error).message)
    }
  }

  #ask(key: string, request: Request): Promise<Reply> {
    const { inFlight, queue } = this.#memory
    const deadline = performance.now() + this.#config.timeout
    const reply =
      inFlight.get(key) ??
      queue.run(() => fetchBounded(request, deadline, LARGEST_ANSWER))?.finally(() => inFlight.delete(key))
    if (!reply) throw new Error('too many logins are waiting for the service')
    inFlight.set(key, reply)
    return reply
  }

  #remember(key: string, reply: Reply, outcome: Outcome): void {
    const { cache } = this.#config
    if (!cache) return
    const weight = ENTRY_BYTES + reply.body.length
    if (!isRefusal(outcome)) {
      const left = (outcome.expiresAt ?? Number.POSITIVE_INFINITY) - Date.now()
      this.#memory.allowed.set(key, reply, Math.min(cache, left), weight)
    } else if (outcome.code !== 'unavailable') this.#memory.refused.set(key, reply, cache, weight)
  }
}
