import { createInterface } from 'node:readline'
import { expect } from 'vitest'
import { adminProxy, api, request } from '../support/inspect.ts'

export const TENANTS = { match: '@(.+)$', exempt: ['backend'] }

/** One of each kind. A token's secret is its name with `-secret` after it. */
export const TOKENS = [
  { name: 'ops', role: 'operator' },
  { name: 'noc', role: 'viewer' },
  { name: 'acme-ops', role: 'operator', tenant: 'acme' },
  { name: 'acme-noc', role: 'viewer', tenant: 'acme' },
  { name: 'globex-ops', role: 'operator', tenant: 'globex' },
].map((token) => ({ ...token, token: `${token.name}-secret` }))

export const ADMIN = { url: 'http://127.0.0.1:0', token: 'admin-secret', tokens: TOKENS }

export const tokenProxy = (options = {}) => adminProxy({ admin: ADMIN, tenants: TENANTS, ...options })

export const bearer = (name) => (name ? { authorization: `Bearer ${name}-secret` } : {})

/** The API as the holder of one token uses it. */
export function holder(proxy, name) {
  const headers = bearer(name)
  const call = (path, options) => api(proxy, path, { headers, ...options })
  return {
    get: (path) => call(path),
    post: (path, body) => call(path, { body }),
    delete: (path) => call(path, { method: 'DELETE' }),
    /** `stop()` ends the tap, and gives all its lines. */
    async watch(query = {}) {
      const response = await request(proxy, `/api/tap?${new URLSearchParams(query)}`, { headers })
      expect(response.statusCode).toBe(200)
      const watcher = response.headers['mproxy-watcher']
      const lines = []
      const reader = createInterface(response).on('line', (line) => lines.push(JSON.parse(line)))
      const closed = new Promise((resolve) => reader.on('close', resolve).on('error', resolve))
      async function stop() {
        expect((await call(`tap/${watcher}`, { method: 'DELETE' })).status).toBe(204)
        await closed
        return lines
      }
      return { response, watcher, lines, closed, stop }
    },
  }
}
