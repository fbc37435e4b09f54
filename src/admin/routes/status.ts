import { z } from 'zod'
import type { Info, Stats } from '../api-types.ts'
import { defineRoute } from '../route.ts'
import { bothWays, count, text, time } from './fields.ts'

const info: z.ZodType<Info> = z.object({
  version: z.string(),
  auth: z.boolean(),
  tenants: z.boolean(),
  acl: z.enum(['enforce', 'shadow', 'off']),
  history: z.boolean().describe('Whether the proxy keeps the recent past.'),
  hooks: z.array(z.string()),
  caller: z.object({ name: z.string(), role: z.enum(['viewer', 'operator']), tenant: text }),
})

const NOT_BY_TENANT = 'Absent for a tenant’s token.'

const stats: z.ZodType<Stats> = z.object({
  time,
  connections: count,
  connectionsTotal: count.optional().describe(NOT_BY_TENANT),
  messages: bothWays,
  packets: bothWays.optional().describe(NOT_BY_TENANT),
  bytes: bothWays,
  denied: count,
  shadowDenied: count.optional().describe(NOT_BY_TENANT),
  watchers: count,
  draining: z.boolean(),
})

export const statusRoutes = [
  defineRoute({
    name: 'getInfo',
    summary: 'The release, which parts of the policy are on, and what the caller’s token is',
    method: 'GET',
    path: '/info',
    role: 'viewer',
    tenantToken: 'scoped',
    answer: 'json',
    response: info,
    handle: ({ view }) => view.status.info(),
  }),
  defineRoute({
    name: 'getStats',
    summary: 'Counters of connections, messages, bytes and refusals, since the start',
    method: 'GET',
    path: '/stats',
    role: 'viewer',
    tenantToken: 'scoped',
    answer: 'json',
    response: stats,
    handle: ({ view }) => view.status.stats(),
  }),
]
