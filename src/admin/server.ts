import { once } from 'node:events'
import { createServer, type IncomingMessage, type RequestListener, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import type { Logger } from 'pino'
import type { LoadedConfig } from '../config/loaded.ts'
import { ConfigError } from '../config/problem.ts'
import { isShortage, onFirstUse } from '../runtime/first-use.ts'
import { FoldedLog } from '../runtime/folded-log.ts'
import { metricsView } from './access.ts'
import { acceptProxyHeaders } from './proxied.ts'

export interface AdminOptions {
  /** The config in use, which a reload replaces. */
  loaded(): LoadedConfig
  log: Logger
  /** Why the proxy should get no traffic; undefined when it is ready. */
  unready(): Promise<string | undefined>
  metrics(view: ReturnType<typeof metricsView>): Promise<string>
  /** Makes the handler of the API and the page. It is called at their first request, so a proxy without one loads neither. */
  app(address: AddressInfo): Promise<RequestListener>
}

export interface AdminServer {
  url: string
  close(): Promise<void>
}

/** Served here, to anyone. Every other path is the app's. */
export const PROBE_PATHS = ['/healthz', '/readyz', '/metrics']

const MOST_CONNECTIONS = 1024
const REQUEST_TIMEOUT_MS = 10_000
const NOT_LOCAL = 'without a token, only the probes are served behind a PROXY header; set admin.token in the config\n'
const PLAIN_TEXT = 'text/plain; charset=utf-8'
const PROMETHEUS_TEXT = 'text/plain; version=0.0.4; charset=utf-8'

function answer(response: ServerResponse, status: number, body: string, type = PLAIN_TEXT): void {
  response.writeHead(status, { 'content-type': type, 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' })
  response.end(body)
}

export async function startAdmin(url: URL, options: AdminOptions): Promise<AdminServer> {
  const log = new FoldedLog(options.log)
  const app = onFirstUse(() => options.app(server.address() as AddressInfo))

  async function route(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const [path = ''] = (request.url ?? '').split('?')
    if (!PROBE_PATHS.includes(path)) {
      const { token, tokens } = options.loaded().config.admin ?? {}
      // Whoever is behind a load balancer is not local, though the load balancer may be.
      if (proxied.has(request.socket) && token === undefined && tokens === undefined) answer(response, 403, NOT_LOCAL)
      else await (await app())(request, response)
    } else if (request.method !== 'GET' && request.method !== 'HEAD') {
      answer(response.setHeader('allow', 'GET, HEAD'), 405, 'method not allowed\n')
    } else if (path === '/metrics') {
      const view = metricsView(options.loaded().config.admin, request.headers)
      answer(response, 200, await options.metrics(view), PROMETHEUS_TEXT)
    } else {
      const problem = path === '/readyz' ? await options.unready() : undefined
      answer(response, problem ? 503 : 200, `${problem ?? 'ok'}\n`)
    }
  }

  const timeouts = {
    requestTimeout: REQUEST_TIMEOUT_MS,
    headersTimeout: REQUEST_TIMEOUT_MS,
    connectionsCheckingInterval: 2000,
  }
  const server = createServer(timeouts, (request, response) => {
    route(request, response).catch((error: unknown) => {
      log.line('error', 'admin request failed', { error: String(error) })
      if (response.headersSent) response.destroy()
      else if (error instanceof Error && isShortage(error))
        answer(response, 503, 'out of file descriptors; try again\n')
      else answer(response, 500, 'internal error\n')
    })
  })
  server.maxConnections = MOST_CONNECTIONS
  const proxied = acceptProxyHeaders(server, REQUEST_TIMEOUT_MS)

  try {
    await once(server.listen({ host: url.hostname.replace(/[[\]]/g, ''), port: Number(url.port || 80) }), 'listening')
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException
    const cause = code === 'EADDRINUSE' ? 'the port is already in use; stop what holds it, or set admin.url' : message
    throw new ConfigError({
      place: options.loaded().locate(['admin', 'url']),
      message: `cannot listen on ${url.origin}: ${cause}`,
    })
  }
  server.on('error', (error) => log.line('error', 'accept failed', { listener: url.origin, reason: error.message }))

  return {
    url: `http://${url.hostname}:${(server.address() as AddressInfo).port}`,
    async close() {
      const closed = once(server.close(), 'close')
      server.closeAllConnections()
      proxied.close()
      await closed
      log.close()
    },
  }
}
