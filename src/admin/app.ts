// The admin API and the page. docs/reference/admin-api.md has the routes.
import type { RequestListener } from 'node:http'
import type { AddressInfo } from 'node:net'
import { pipeline } from 'node:stream/promises'
import { getRequestListener, type HttpBindings } from '@hono/node-server'
import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response'
import { type Context, Hono } from 'hono'
import { HTTPException } from 'hono/http-exception'
import type { Logger } from 'pino'
import type { LoadedConfig } from '../config/loaded.ts'
import type { Counts } from '../observe/counts.ts'
import { selectionProblem } from '../observe/events/selection.ts'
import { attributesOfPolicy, namesCredential } from '../observe/tap/attributes.ts'
import { TapHub } from '../observe/tap/hub.ts'
import { onFirstUse } from '../runtime/first-use.ts'
import { FoldedLog } from '../runtime/folded-log.ts'
import { RELEASE } from '../runtime/release.ts'
import type { SessionContext } from '../session/context.ts'
import type { Session } from '../session/session.ts'
import type { Sessions } from '../session/sessions.ts'
import { checkAccess } from './access.ts'
import type { ApiError, Info } from './api-types.ts'
import { detailOf, listClients } from './clients.ts'
import { findConnection, kick } from './kick.ts'
import { servePage } from './page.ts'
import { badRequest, clientsQuery, explainBody, kickBody, readBody, readQuery, tapQuery } from './requests.ts'
import { statsOf } from './stats.ts'

const loadExplain = onFirstUse(() => import('./explain.ts'))

export interface AppSources {
  /** Where the admin server is bound. */
  address: AddressInfo
  /** The config in use, which a reload replaces. */
  loaded(): LoadedConfig
  log: Logger
  counts: Counts
  sessions: Sessions
  /** Its `tap` is set while someone watches. */
  context: SessionContext
  /** The names of the user's hooks. */
  hooks: string[]
  /** Drops what the policy has cached about a client. */
  forget(session: Session): void
}

export interface App {
  handle: RequestListener
  /** All sessions have ended. Resolves once the watchers have been sent the last events, or a short time has passed. */
  close(): Promise<void>
}

type Call = Context<{ Bindings: HttpBindings }>

const MOST_WATCHERS = 16
const MOST_LISTS = 16
const LIST_STALL_MS = 30_000
const PRIVATE = { 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' }

function infoOf({ loaded, hooks }: AppSources): Info {
  const { auth, tenants, acl } = loaded().config
  return { version: RELEASE, auth: auth !== undefined, tenants: tenants !== undefined, acl: acl?.mode ?? 'off', hooks }
}

// The list and the tap write to Node's own response, since they need its backpressure.
function listRoute(sessions: Sessions): (call: Call) => Promise<Response> {
  let lists = 0
  return async (call) => {
    const query = readQuery(call, clientsQuery)
    if (lists === MOST_LISTS) throw new HTTPException(429, { message: `${MOST_LISTS} lists are being sent; try again` })
    const { outgoing } = call.env
    lists++
    outgoing.setTimeout(LIST_STALL_MS).writeHead(200, { ...PRIVATE, 'content-type': 'application/json' })
    try {
      await pipeline(listClients(sessions, query), outgoing)
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ERR_STREAM_PREMATURE_CLOSE') throw error
    } finally {
      lists--
    }
    return RESPONSE_ALREADY_SENT
  }
}

function watch(call: Call, hub: TapHub, { config }: LoadedConfig): Response {
  const { attributes: asked, present = true, maxPayload, maxRate, denied, ...rest } = readQuery(call, tapQuery)
  const filter = { ...rest, denied: denied || undefined }
  const problem = selectionProblem(filter)
  if (problem) throw badRequest(problem)
  const secret = asked.find(namesCredential)
  if (secret) throw badRequest(`the attribute ${JSON.stringify(secret)} is named like a credential, and is never shown`)
  if (hub.closed) throw new HTTPException(503, { message: 'the proxy is stopping' })
  if (hub.size >= MOST_WATCHERS) throw new HTTPException(429, { message: `${MOST_WATCHERS} taps are open; close one` })
  const attributes = [...new Set([...attributesOfPolicy(config), ...asked])]
  hub.watch({ filter, attributes, present, maxPayload, maxRate }, (name) =>
    call.env.outgoing.writeHead(200, {
      ...PRIVATE,
      'content-type': 'application/x-ndjson',
      'mproxy-watcher': name,
      // Or an nginx before the admin server would hold the lines back.
      'x-accel-buffering': 'no',
    }),
  )
  return RESPONSE_ALREADY_SENT
}

function createApi(sources: AppSources, hub: TapHub): Hono<{ Bindings: HttpBindings }> {
  const { address, loaded, sessions, counts } = sources
  const api = new Hono<{ Bindings: HttpBindings }>()
  const route = (method: string, path: string, answer: (call: Call) => Response | Promise<Response>): void => {
    api.all(path, (call) => {
      if (call.env.incoming.method === method) return answer(call)
      call.header('allow', method)
      throw new HTTPException(405, { message: `this route takes ${method}` })
    })
  }

  api.use((call, next) => {
    for (const [name, value] of Object.entries(PRIVATE)) call.header(name, value)
    const rejection = checkAccess(loaded().config.admin?.token, address, call.env.incoming.headers)
    if (!rejection) return next()
    if (rejection.status === 401) call.header('www-authenticate', 'Bearer')
    throw new HTTPException(rejection.status, { message: rejection.message })
  })
  route('GET', '/info', (call) => call.json(infoOf(sources)))
  route('GET', '/stats', (call) => call.json(statsOf(counts, hub.size)))
  route('GET', '/clients', listRoute(sessions))
  route('GET', '/clients/:connection', (call) => {
    const session = findConnection(sessions, call.req.param('connection') ?? '')
    return call.json(detailOf(session, attributesOfPolicy(loaded().config)))
  })
  route('POST', '/kick', async (call) =>
    call.json(kick(sessions, await readBody(call.env.incoming, kickBody), sources.forget)),
  )
  route('POST', '/explain', async (call) => {
    const request = await readBody(call.env.incoming, explainBody)
    const { explain } = await loadExplain()
    return call.json(await explain(loaded(), sources.hooks.length > 0, request))
  })
  route('GET', '/tap', (call) => watch(call, hub, loaded()))
  route('DELETE', '/tap/:watcher', (call) => {
    if (hub.stop(call.req.param('watcher') ?? '')) return call.body(null, 204)
    throw new HTTPException(404, { message: 'there is no such watcher' })
  })
  return api
}

export function createApp(sources: AppSources): App {
  const log = new FoldedLog(sources.log)
  const hub = new TapHub(sources)
  const app = new Hono()
  app.route('/api', createApi(sources, hub))
  servePage(app)
  app.notFound((call) => call.json<ApiError>({ error: 'there is no such route' }, 404))
  app.onError((error, call) => {
    if (error instanceof HTTPException) return call.json<ApiError>({ error: error.message }, error.status)
    log.line('error', 'admin request failed', { error: String(error) })
    return call.json<ApiError>({ error: 'internal error' }, 500)
  })
  return {
    // The hooks share this process, and are to keep its own Request and Response.
    handle: getRequestListener(app.fetch, { overrideGlobalObjects: false }),
    async close() {
      await hub.close()
      log.close()
    },
  }
}
