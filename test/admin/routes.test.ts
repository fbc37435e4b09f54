// Walks every route of the server with each kind of token. A new route fails here until WALK says how to call it.
import { text } from 'node:stream/consumers'
import { Validator } from '@seriousme/openapi-schema-validator'
import { Ajv2020 } from 'ajv/dist/2020.js'
import { pino } from 'pino'
import { expect, test } from 'vitest'
import { z } from 'zod'
import { createApp } from '../../src/admin/app.ts'
import { Dispatcher } from '../../src/admin/dispatch.ts'
import { ROUTES } from '../../src/admin/routes/index.ts'
import { PROBE_PATHS } from '../../src/admin/server.ts'
import { connectDevice } from '../support/endpoint.ts'
import { request } from '../support/inspect.ts'
import { ADMIN, bearer, holder, tokenProxy } from './tokens.ts'

const OPEN = ['/healthz', '/readyz', '/metrics', '/', '/page.js', '/page.css', '/icon.svg']

/** `call` aims the route at something of one tenant. */
const WALK = {
  'GET /api/info': { role: 'viewer' },
  'GET /api/stats': { role: 'viewer' },
  'GET /api/openapi.json': { role: 'viewer' },
  'GET /api/clients': { role: 'viewer' },
  'GET /api/devices': { role: 'viewer' },
  'GET /api/findings': { role: 'viewer' },
  'GET /api/tenants': { role: 'viewer' },
  'GET /api/bans': { role: 'viewer' },
  'GET /api/tap': { role: 'viewer' },
  'GET /api/clients/:connection': { role: 'viewer', call: ({ connection }) => ({ parameter: connection }) },
  'POST /api/explain': {
    role: 'viewer',
    call: ({ tenant }) => ({ body: { action: 'publish', topic: 'a', username: `user@${tenant}` } }),
  },
  'DELETE /api/tap/:watcher': { role: 'viewer', call: ({ watcher }) => ({ parameter: watcher }) },
  'POST /api/bans': { role: 'operator', call: ({ tenant }) => ({ body: { tenant, clientId: 'absent' } }) },
  'DELETE /api/bans/:id': { role: 'operator', call: ({ ban }) => ({ parameter: ban }) },
  'POST /api/publish': { role: 'operator', call: ({ tenant }) => ({ body: { tenant, topic: 'a', payload: '' } }) },
  'POST /api/kick': { role: 'operator', call: ({ connection }) => ({ body: { connection } }) },
}

const NOTHING = { tenant: 'nobody', connection: '00000000-000000000000', watcher: 'none', ban: '0000000000000000' }
const PAYLOAD = 'last-words'
const keyOf = ({ method, path }) => `${method} /api${path}`

async function populate(proxy, tenant, tapHolder) {
  const device = await connectDevice(proxy, {
    id: 'pump',
    username: `user@${tenant}`,
    will: { topic: 'w', payload: PAYLOAD },
  })
  await device.publish('a', PAYLOAD, { qos: 1 })
  const own = holder(proxy, `${tenant}-ops`)
  const [{ connection }] = (await own.get('clients')).body.clients
  const ban = (await own.post('bans', { username: `gone@${tenant}` })).body.id
  const { watcher } = await holder(proxy, tapHolder).watch({ types: 'auth' })
  return { tenant, device, connection, ban, watcher }
}

async function send(proxy, name, key, target) {
  const [method, path] = key.split(' ')
  const { parameter, body } = WALK[key].call?.(target) ?? {}
  const response = await request(proxy, path.replace(/:\w+/, parameter), { method, body, headers: bearer(name) })
  const watcher = response.headers['mproxy-watcher']
  if (watcher) await holder(proxy, name).delete(`tap/${watcher}`)
  return { status: response.statusCode, text: await text(response) }
}

test('the walk knows every route that the server has', () => {
  const { paths } = createApp({ log: pino({ level: 'silent' }) })
  const walked = Object.keys(WALK).map((key) => key.split(' ')[1])
  // `/api/*` is the check of the token.
  expect(new Set([...paths, ...PROBE_PATHS])).toEqual(new Set([...walked, ...OPEN, '/api/*']))
  expect(ROUTES.map(keyOf).sort()).toEqual(Object.keys(WALK).sort())
})

test.each([undefined, 'wrong'])(
  'with the token %s, every route is closed, and the open paths tell of no tenant',
  async (name) => {
    const proxy = await tokenProxy()
    const acme = await populate(proxy, 'acme', 'acme-ops')
    for (const key of Object.keys(WALK)) expect([key, (await send(proxy, name, key, acme)).status]).toEqual([key, 401])
    for (const path of OPEN) {
      const response = await request(proxy, path, { headers: bearer(name) })
      expect([path, response.statusCode, (await text(response)).includes('acme')]).toEqual([path, 200, false])
    }
    await acme.device.sync()
  },
)

test.each([
  ['admin', 'operator', undefined],
  ['ops', 'operator', undefined],
  ['noc', 'viewer', undefined],
  ['acme-ops', 'operator', 'acme'],
  ['acme-noc', 'viewer', 'acme'],
])('the token %s gets what its role and tenant allow, in the shape that is described', async (name, role, tenant) => {
  const proxy = await tokenProxy()
  const globex = await populate(proxy, 'globex', 'globex-ops')
  const acme = await populate(proxy, 'acme', name)
  const { paths } = (await holder(proxy, name).get('openapi.json')).body
  for (const [key, needs] of Object.entries(WALK)) {
    const route = ROUTES.find((each) => keyOf(each) === key)
    const operation = paths[`/api${route.path.replace(/:(\w+)/, '{$1}')}`][route.method.toLowerCase()]
    if (tenant && needs.call) {
      // Another tenant's thing is answered exactly as one that does not exist.
      const [other, none] = [await send(proxy, name, key, globex), await send(proxy, name, key, NOTHING)]
      expect([key, other.status >= 400]).toEqual([key, true])
      expect({ ...other, text: other.text.replace(globex.connection, NOTHING.connection) }).toEqual(none)
      expect(operation.responses).toHaveProperty(String(other.status))
    }
    const answer = await send(proxy, name, key, acme)
    const success = route.answer === 'nothing' ? 204 : 200
    expect([key, answer.status]).toEqual([key, role === 'operator' || needs.role === 'viewer' ? success : 403])
    if (tenant) expect(answer.text, key).not.toContain('globex')
    if (role === 'viewer') expect(answer.text, key).not.toContain(PAYLOAD)
    if (answer.status !== 200) continue
    const [{ schema }] = Object.values(operation.responses[200].content)
    const validate = new Ajv2020({ strict: false }).compile(schema)
    for (const value of answer.text
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line))) {
      expect(validate(value) || validate.errors, key).toBe(true)
      // Parsing drops a field that the description lacks.
      expect(route.response.parse(value), key).toEqual(value)
    }
  }
  await globex.device.sync()
  const others = holder(proxy, 'globex-ops')
  expect((await others.get('bans')).body.bans.map(({ id }) => id)).toEqual([globex.ban])
  expect((await others.get('stats')).body.watchers).toBe(1)
})

test('a route that states no role and no scope is open only to an operator without a tenant', async () => {
  const route = { method: 'GET', path: '/new', answer: 'json', response: z.object({}), handle: () => ({}) }
  const { api } = new Dispatcher([route], { loaded: () => ({ config: { admin: ADMIN } }), policy: {} })
  const statusFor = async (name) => {
    const bindings = { incoming: { method: 'GET', headers: bearer(name) }, outgoing: { destroyed: true } }
    return (await api.request('/new', {}, bindings)).status
  }
  expect(await Promise.all(['ops', 'noc', 'acme-ops', undefined].map(statusFor))).toEqual([200, 403, 403, 401])
})

test('the description is valid OpenAPI', async () => {
  const { body } = await holder(await tokenProxy(), 'noc').get('openapi.json')
  expect(await new Validator().validate(body)).toEqual({ valid: true })
  expect(body.paths['/api/bans'].post).toMatchObject({
    'x-role': 'operator',
    requestBody: { content: { 'application/json': { schema: { properties: { for: { type: 'string' } } } } } },
  })
  expect(body.paths['/api/clients'].get.parameters).toContainEqual(
    expect.objectContaining({ name: 'limit', in: 'query', required: false }),
  )
})
