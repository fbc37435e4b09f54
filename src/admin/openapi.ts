import { z } from 'zod'
import { RELEASE } from '../runtime/release.ts'
import type { Route } from './route.ts'

const PATH_PARAMETER = /:(\w+)/g
const MEDIA_TYPES = { json: 'application/json', list: 'application/json', lines: 'application/x-ndjson' }

/** As input also for a response, which leaves its objects open to the fields of later releases. */
function jsonSchema(schema: z.ZodType) {
  const { $schema: _, ...rest } = z.toJSONSchema(schema, { io: 'input' })
  return rest
}

function parametersOf({ path, query }: Route) {
  const inPath = [...path.matchAll(PATH_PARAMETER)].map(([, name]) => ({
    name,
    in: 'path',
    required: true,
    schema: { type: 'string' },
  }))
  const { properties = {}, required = [] } = query ? jsonSchema(query) : {}
  const inQuery = Object.entries(properties).map(([name, property]) => {
    const { description, ...schema } = property as { description?: string }
    return { name, in: 'query', required: required.includes(name), description, schema }
  })
  return [...inPath, ...inQuery]
}

function responsesOf(route: Route) {
  const errors = {
    ...((route.query ?? route.body) && { 400: 'A bad or unknown parameter or field.' }),
    401: 'The token is missing or wrong.',
    403: 'The token’s role or tenant does not allow it, or the API has no token and is closed to this request.',
    ...(route.body && { 413: 'The body is too large.' }),
    ...(route.answer === 'list' && { 429: 'Too many lists are being sent.' }),
    ...route.errors,
  }
  const content = { 'application/json': { schema: { $ref: '#/components/schemas/Error' } } }
  const failures = Object.entries(errors).map(([status, description]) => [status, { description, content }])
  const success =
    route.answer === 'nothing'
      ? { 204: { description: 'Done.' } }
      : {
          200: {
            description: 'Done.',
            content: { [MEDIA_TYPES[route.answer]]: { schema: jsonSchema(route.response) } },
          },
        }
  return { ...success, ...Object.fromEntries(failures) }
}

function operationOf(route: Route) {
  const { name, summary, role, tenantToken, body } = route
  const forTenant = tenantToken === 'scoped' ? 'is limited to its own tenant' : 'is refused'
  return {
    operationId: name,
    summary,
    description: `Needs ${role === 'viewer' ? 'any token' : 'an operator’s token'}. A tenant’s token ${forTenant}.`,
    'x-role': role,
    'x-tenant-token': tenantToken,
    parameters: parametersOf(route),
    requestBody: body && { required: true, content: { 'application/json': { schema: jsonSchema(body) } } },
    responses: responsesOf(route),
  }
}

/** The OpenAPI 3.1 description of these routes. */
export function describeApi(routes: readonly Route[]) {
  const paths: Record<string, Record<string, object>> = {}
  for (const route of routes) {
    const path = `/api${route.path.replace(PATH_PARAMETER, '{$1}')}`
    paths[path] = { ...paths[path], [route.method.toLowerCase()]: operationOf(route) }
  }
  return {
    openapi: '3.1.0',
    info: { title: 'mproxy admin API', version: RELEASE },
    // Relative to /api/openapi.json, so that it holds under a reverse proxy's prefix too.
    servers: [{ url: '..' }],
    security: [{ token: [] }],
    paths,
    components: {
      securitySchemes: { token: { type: 'http', scheme: 'bearer' } },
      schemas: { Error: jsonSchema(z.object({ error: z.string() })) },
    },
  }
}
