// The admin API and the page. routes/ has the table of routes, and docs/reference/admin-api.md their manual.
import type { RequestListener } from 'node:http'
import { getRequestListener } from '@hono/node-server'
import { Hono } from 'hono'
import { HTTPException } from 'hono/http-exception'
import { TapHub } from '../observe/tap/hub.ts'
import { FoldedLog } from '../runtime/folded-log.ts'
import type { ApiError } from './api-types.ts'
import { Dispatcher } from './dispatch.ts'
import { servePage } from './page.ts'
import { ROUTES } from './routes/index.ts'
import type { AppSources } from './sources.ts'

export interface App {
  handle: RequestListener
  /** Every path that it serves, as its router has them. */
  paths: string[]
  /** The config has been replaced, and with it perhaps the tokens. */
  reloaded(): void
  /** All sessions have ended. Resolves once the watchers have been sent the last events, or a short time has passed. */
  close(): Promise<void>
}

export function createApp(sources: AppSources): App {
  const log = new FoldedLog(sources.log)
  const hub = new TapHub(sources)
  const dispatcher = new Dispatcher(ROUTES, { ...sources, hub, tapOwners: new Map() })
  const app = new Hono()
  app.route('/api', dispatcher.api)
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
    paths: app.routes.map(({ path }) => path),
    reloaded: () => dispatcher.reloaded(),
    async close() {
      await hub.close()
      log.close()
    },
  }
}
