// The table of routes. The API has no other.
import { z } from 'zod'
import { describeApi } from '../openapi.ts'
import { defineRoute, type Route } from '../route.ts'
import { banRoutes } from './bans.ts'
import { clientRoutes } from './clients.ts'
import { deviceRoutes } from './devices.ts'
import { explainRoutes } from './explain.ts'
import { findingRoutes } from './findings.ts'
import { publishRoutes } from './publish.ts'
import { statusRoutes } from './status.ts'
import { tapRoutes } from './tap.ts'
import { tenantRoutes } from './tenants.ts'

let description: ReturnType<typeof describeApi> | undefined

export const ROUTES: readonly Route[] = [
  ...statusRoutes,
  ...clientRoutes,
  ...deviceRoutes,
  ...tenantRoutes,
  ...banRoutes,
  ...publishRoutes,
  ...explainRoutes,
  ...findingRoutes,
  ...tapRoutes,
  defineRoute({
    name: 'getOpenApi',
    summary: 'This description',
    method: 'GET',
    path: '/openapi.json',
    role: 'viewer',
    tenantToken: 'scoped',
    answer: 'json',
    response: z.looseObject({ openapi: z.string() }),
    handle: () => (description ??= describeApi(ROUTES)),
  }),
]
