import type { Logger } from 'pino'
import type { LoadedConfig } from '../../../config/loaded.ts'
import type { Place } from '../../../config/problem.ts'
import type { AclHttpConfig } from '../../../config/schema/acl-http.ts'
import { digestOf } from '../../../runtime/digest.ts'
import { WorkQueue } from '../../../runtime/work-queue.ts'
import { AnswerCache } from '../../auth/answer-cache.ts'
import type { Request } from '../../auth/fetch-bounded.ts'
import { askService, BadAnswerError } from '../../auth/http-replies.ts'
import { UnsendableError } from '../../auth/http-request.ts'
import { type Decision, decision } from '../decision.ts'
import { Leases, NEVER } from '../lease.ts'
import type { ServiceAnswer } from './answer.ts'
import { type Dialect, dialectOf, type ServiceQuestion, type ServiceSubject } from './dialects.ts'
import { OutageLog } from './outage-log.ts'

const MOST_IN_FLIGHT = 64
const MOST_WAITING = 10_000
const CACHE_BYTES = 32 * 2 ** 20
const ACTION_CODES = { publish: 0, subscribe: 6, receive: 12 }

/** What outlives a reload, so that one sends the service no more than it must. */
interface Shared {
  readonly queue: WorkQueue
  readonly cache: AnswerCache<ServiceAnswer>
  readonly log: OutageLog
  /** Counts the times that all answers were forgotten. */
  epoch: number
  answers: number
}

const ownerOf = ({ username, id }: ServiceSubject) => (username === undefined ? { id } : username)

/** `acl.http`: asks the service, and remembers its answers for all connections. */
export class AclService {
  readonly dialect: Dialect
  /** Whether deliveries have to be put to it as subscriptions. */
  readonly ignoresDeliveries: boolean
  readonly #config: AclHttpConfig
  readonly #place: Place | undefined
  readonly #basis: string
  readonly #leases: Leases
  readonly #shared: Shared

  /** Throws a ConfigError. */
  constructor(config: AclHttpConfig, loaded: LoadedConfig, log: Logger, previous?: AclService) {
    this.dialect = dialectOf(config, loaded)
    this.ignoresDeliveries = config.dialect === 'emqx'
    this.#config = config
    this.#place = loaded.locate(['acl', 'http'])
    this.#basis = digestOf(config)
    this.#leases = new Leases(config.cache)
    this.#shared = previous
      ? previous.#shared
      : {
          queue: new WorkQueue(MOST_IN_FLIGHT, MOST_WAITING),
          cache: new AnswerCache(CACHE_BYTES),
          log: new OutageLog(log),
          epoch: 0,
          answers: 0,
        }
  }

  get epoch(): number {
    return this.#shared.epoch
  }

  /** Stands for all that the service is told about a client. Clients with the same key get the same answers. */
  keyFor(client: ServiceSubject): string {
    let told: unknown
    try {
      told = this.dialect.request({ client, action: 'publish', topic: 'topic', qos: 0, retain: false })
    } catch (error) {
      // Nothing is sent about such a client, so nothing is stored under its key.
      if (!(error instanceof UnsendableError)) throw error
    }
    return this.#shared.cache.keyFor([this.#basis, told], ownerOf(client))
  }

  /** From the cache if it can. It never rejects. `clientKey` comes from `keyFor`. */
  ask(clientKey: string, question: ServiceQuestion, background = false): ServiceAnswer | Promise<ServiceAnswer> {
    const { tells } = this.dialect
    const { action, qos, retain, share, topic } = question
    const code = ACTION_CODES[action] + (tells.qos ? qos : 0) + (tells.retain && retain ? 3 : 0)
    // A group's name has no slash.
    const key = `${clientKey}${code} ${tells.share && share !== undefined ? share : ''}/${topic}`
    const known = this.#shared.cache.get(key)
    return known?.lease.valid ? known : this.#askNow(key, question, background)
  }

  /** Drops the answers about this client's username, or about its id if it has none; or all answers. */
  forget(client?: ServiceSubject): void {
    if (client) this.#shared.cache.forget(ownerOf(client))
    else {
      this.#shared.cache.clear()
      this.#shared.epoch++
    }
  }

  async #askNow(key: string, question: ServiceQuestion, background: boolean): Promise<ServiceAnswer> {
    const { queue, log } = this.#shared
    try {
      const request = this.dialect.request(question)
      const { timeout } = this.#config
      return await queue.run((signal) => this.#fetch(key, request, signal), { timeout, key, background })
    } catch (error) {
      const { message } = error as Error
      if (error instanceof UnsendableError) return { decision: this.#decision(false, message), lease: NEVER }
      log.failed(message)
      // A request that found no room or no connection is not at fault, however many others are served.
      const answers = error instanceof BadAnswerError ? this.#shared.answers : 0
      return {
        decision: this.#decision(false, `the service is unavailable: ${message}`),
        lease: NEVER,
        outage: { answers },
      }
    }
  }

  async #fetch(key: string, request: Request, signal: AbortSignal): Promise<ServiceAnswer> {
    const { allowed, detail, reason } = this.dialect.read(await askService(request, signal))
    const shared = this.#shared
    shared.answers++
    shared.log.answered()
    const answer = { decision: this.#decision(allowed, detail), lease: this.#leases.take(), reason }
    shared.cache.set(key, answer, allowed, this.#config.cache, 2 * (key.length + detail.length))
    return answer
  }

  #decision(allowed: boolean, detail: string): Decision {
    return decision(allowed, 'service', detail, 'acl.http', this.#place)
  }
}
