// The commands' end of the admin API.
import { once } from 'node:events'
import http, { type IncomingMessage } from 'node:http'
import https from 'node:https'
import { text } from 'node:stream/consumers'
import type { ApiError } from '../../admin/api-types.ts'
import { causeOf } from '../../config/files.ts'
import { ConfigError } from '../../config/problem.ts'

export interface AdminPlace {
  url: URL
  token: string | undefined
  /** What to try where nothing answers there. */
  advice: string
}

export type Query = Record<string, string | number | boolean | string[] | undefined>

const ANSWER_MS = 15_000
// The proxy sends a heartbeat every five seconds.
const SILENCE = { tickMs: 5000, mostTicks: 4 }

/** The server answered with an error. */
export class ApiRefusal extends ConfigError {
  readonly status: number

  constructor(status: number, message: string) {
    super({ message })
    this.status = status
  }
}

export class Remote {
  readonly #place: AdminPlace

  constructor(place: AdminPlace) {
    this.#place = place
  }

  get origin(): string {
    return this.#place.url.origin
  }

  /** Resolves to a successful response, whose body is still to be read. Throws a ConfigError. */
  async send(method: string, path: string, query: Query = {}, body?: object): Promise<IncomingMessage> {
    const { url: base, token, advice } = this.#place
    const url = new URL(`${base.origin}${base.pathname.replace(/\/$/, '')}/api/${path}`)
    for (const [name, value] of Object.entries(query))
      if (value !== undefined) url.searchParams.set(name, String(value))
    const headers = {
      ...(token && { authorization: `Bearer ${Buffer.from(token).toString('latin1')}` }),
      ...(body && { 'content-type': 'application/json' }),
    }
    const request = (url.protocol === 'https:' ? https : http).request(url, { method, headers, agent: false })
    const timer = setTimeout(() => request.destroy(new Error(`no answer in ${ANSWER_MS / 1000}s`)), ANSWER_MS)
    try {
      request.on('error', () => {}).end(body && Buffer.from(JSON.stringify(body)))
      const [response] = (await once(request, 'response')) as [IncomingMessage]
      const { statusCode: status = 0 } = response
      if (status === 204 || (status === 200 && response.headers['content-type']?.includes('json'))) return response
      throw await this.#refusal(status, response)
    } catch (error) {
      request.destroy()
      if (error instanceof ConfigError) throw error
      const cause = causeOf((error as AggregateError).errors?.[0] ?? error)
      throw new ConfigError({ message: `cannot reach the admin server at ${this.origin}: ${cause}; ${advice}` })
    } finally {
      clearTimeout(timer)
    }
  }

  async #refusal(status: number, response: IncomingMessage): Promise<ConfigError> {
    const isJson = response.headers['content-type']?.includes('json')
    const body = isJson ? await this.#read<Partial<ApiError> | null>(response) : undefined
    if (typeof body?.error !== 'string') return this.stranger(`status ${status}`)
    if (status === 403) return new ApiRefusal(status, `${this.origin} refuses: ${body.error}`)
    if (status !== 401) return new ApiRefusal(status, body.error)
    const problem = this.#place.token ? 'refuses this token' : 'needs a token'
    return new ApiRefusal(
      status,
      `${this.origin} ${problem}; give admin.token, or one of admin.tokens, in MPROXY_ADMIN_TOKEN, or with --token`,
    )
  }

  stranger(sign: string): ConfigError {
    return new ConfigError({ message: `${this.origin} does not answer like mproxy’s admin server (${sign})` })
  }

  async #read<T>(response: IncomingMessage): Promise<T> {
    const body = await text(this.chunks(response))
    try {
      return JSON.parse(body)
    } catch {
      throw this.stranger('no JSON')
    }
  }

  async json<T>(method: string, path: string, query?: Query, body?: object): Promise<T> {
    return this.#read(await this.send(method, path, query, body))
  }

  /** A body as it comes. Throws a ConfigError where it breaks off or falls silent. */
  async *chunks(response: IncomingMessage): AsyncGenerator<Buffer> {
    // Counted in ticks, and only while reading: neither a pager nor Ctrl-Z is the proxy's silence.
    let ticks: number | undefined = 0
    const watchdog = setInterval(() => {
      if (ticks !== undefined && ++ticks > SILENCE.mostTicks) response.destroy(new Error('it has fallen silent'))
    }, SILENCE.tickMs)
    try {
      for await (const chunk of response) {
        ticks = undefined
        yield chunk
        ticks = 0
      }
    } catch (error) {
      throw new ConfigError({ message: `lost the admin server at ${this.origin}: ${causeOf(error)}` })
    } finally {
      clearInterval(watchdog)
    }
  }
}
