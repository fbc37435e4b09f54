// The one way from a request to a route's handler: it identifies the caller, checks its role, and limits its view.
import { pipeline } from 'node:stream/promises'
import type { HttpBindings } from '@hono/node-server'
import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response'
import { type Context, Hono } from 'hono'
import { HTTPException } from 'hono/http-exception'
import { identify, isRejection } from './access.ts'
import type { Caller } from './api-types.ts'
import { OpenRequests } from './open-requests.ts'
import { readBody, readQuery } from './requests.ts'
import type { Route } from './route.ts'
import { type ViewSources, viewFor } from './view/index.ts'

type Environment = { Bindings: HttpBindings; Variables: { caller: Caller } }
type Call = Context<Environment>

/** Each tenant has an allowance of its own, so that none can use up another's, or learn of its use. */
const MOST_LISTS = { withoutTenant: 16, ofTenant: 8 }
const LIST_STALL_MS = 30_000
const PRIVATE = { 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' }

/** Written so that a route which states nothing is open only to an operator without a tenant. */
function checkPermission({ role, tenant }: Caller, route: Route): void {
  if (role !== 'operator' && route.role !== 'viewer') {
    throw new HTTPException(403, { message: 'this needs a token with the role operator' })
  }
  if (tenant !== undefined && route.tenantToken !== 'scoped') {
    throw new HTTPException(403, { message: 'this needs a token without a tenant' })
  }
}

export class Dispatcher {
  readonly api = new Hono<Environment>()
  readonly #sources: ViewSources
  readonly #open = new OpenRequests()
  readonly #lists = new Map<string | undefined, number>()

  constructor(routes: readonly Route[], sources: ViewSources) {
    this.#sources = sources
    this.api.use((call, next) => {
      for (const [name, value] of Object.entries(PRIVATE)) call.header(name, value)
      call.set('caller', this.#authenticate(call))
      return next()
    })
    for (const path of new Set(routes.map((route) => route.path))) {
      const ofPath = routes.filter((route) => route.path === path)
      const methods = ofPath.map(({ method }) => method)
      this.api.all(path, (call) => {
        const route = ofPath.find(({ method }) => method === call.env.incoming.method)
        if (route) return this.#serve(route, call)
        call.header('allow', methods.join(', '))
        throw new HTTPException(405, { message: `this route takes ${methods.join(' or ')}` })
      })
    }
  }

  /** Ends the requests whose token is gone, or now has another name, role or tenant. */
  reloaded(): void {
    this.#open.review()
  }

  #identify(call: Call) {
    const { loaded, address } = this.#sources
    return identify(loaded().config.admin, address, call.env.incoming.headers)
  }

  #authenticate(call: Call): Caller {
    const result = this.#identify(call)
    if (!isRejection(result)) return result
    if (result.status === 401) call.header('www-authenticate', 'Bearer')
    throw new HTTPException(result.status, { message: result.message })
  }

  #isUnchanged(call: Call): boolean {
    const [before, now] = [call.get('caller'), this.#identify(call)]
    return !isRejection(now) && now.name === before.name && now.role === before.role && now.tenant === before.tenant
  }

  async #serve(route: Route, call: Call): Promise<Response> {
    const { incoming, outgoing } = call.env
    const caller = call.get('caller')
    checkPermission(caller, route)
    const input = route.body ? await readBody(incoming, route.body) : route.query && readQuery(call, route.query)
    // A body can take seconds to come, and a reload may fall in them.
    if (!this.#isUnchanged(call)) {
      call.header('www-authenticate', 'Bearer')
      throw new HTTPException(401, { message: 'the token was revoked or changed' })
    }
    const revoked = this.#open.add(outgoing, () => this.#isUnchanged(call))
    const [parameter = ''] = Object.values<string>(call.req.param())
    const given = { view: viewFor(caller, this.#sources), input, parameter }
    switch (route.answer) {
      case 'json': {
        const answer = await route.handle(given)
        // A ban outlasts a crash once it is confirmed, so the line that says who set it must too.
        if (route.role === 'operator') await this.#sources.audit.written()
        return call.json(answer as object)
      }
      case 'nothing':
        await route.handle(given)
        return call.body(null, 204)
      // These two write to Node's own response, since they need its backpressure.
      case 'list':
        await this.#sendList(call, () => route.handle(given))
        return RESPONSE_ALREADY_SENT
      case 'lines': {
        // Without x-accel-buffering, an nginx before the admin server would hold the lines back.
        const head = { ...PRIVATE, 'content-type': 'application/x-ndjson', 'x-accel-buffering': 'no' }
        route.handle(given, { revoked, open: (headers) => outgoing.writeHead(200, { ...head, ...headers }) })
        return RESPONSE_ALREADY_SENT
      }
    }
  }

  async #sendList(call: Call, list: () => AsyncIterable<string>): Promise<void> {
    const { tenant } = call.get('caller')
    const { outgoing } = call.env
    const most = tenant === undefined ? MOST_LISTS.withoutTenant : MOST_LISTS.ofTenant
    const sending = this.#lists.get(tenant) ?? 0
    if (sending >= most) throw new HTTPException(429, { message: `${most} lists are being sent; try again` })
    const pieces = list()
    this.#lists.set(tenant, sending + 1)
    try {
      outgoing.setTimeout(LIST_STALL_MS).writeHead(200, { ...PRIVATE, 'content-type': 'application/json' })
      await pipeline(pieces, outgoing)
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ERR_STREAM_PREMATURE_CLOSE') throw error
    } finally {
      const left = (this.#lists.get(tenant) ?? 1) - 1
      if (left === 0) this.#lists.delete(tenant)
      else this.#lists.set(tenant, left)
    }
  }
}
