import { z } from 'zod'
import type { TenantPage, TenantSort } from '../api-types.ts'
import { defineRoute } from '../route.ts'
import { TENANT_SORT_KEYS } from '../view/tenants.ts'
import { bothWays, count, paging, text, time } from './fields.ts'

const listQuery = z.strictObject({
  tenant: text.describe('Only this tenant.'),
  search: text.describe('Text that occurs in the tenant’s name, in any case.'),
  sort: z.enum(Object.keys(TENANT_SORT_KEYS) as TenantSort[]).default('tenant'),
  ...paging('all'),
})

const limit = count.optional()

const summary = z.object({
  tenant: z.string(),
  plan: text.describe('Absent where no plan fits.'),
  limits: z.object({ connections: limit, messagesPerSecond: limit, bytesPerSecond: limit }),
  connections: count,
  messages: bothWays,
  bytes: bothWays,
  refusals: count,
})

const page: z.ZodType<TenantPage> = z.object({ time, total: count, offset: count, tenants: z.array(summary) })

export const tenantRoutes = [
  defineRoute({
    name: 'listTenants',
    summary: 'Each tenant’s plan, and its usage since the start',
    method: 'GET',
    path: '/tenants',
    role: 'viewer',
    tenantToken: 'scoped',
    query: listQuery,
    answer: 'list',
    response: page,
    handle: ({ view, input }) => view.tenants.list(input),
  }),
]
