import { z } from 'zod'
import type { DevicePage, DeviceSort } from '../api-types.ts'
import { defineRoute } from '../route.ts'
import { DEVICE_SORT_KEYS } from '../view/devices.ts'
import { bothWays, count, paging, text, time, who } from './fields.ts'

const listQuery = z.strictObject({
  ...who,
  search: text.describe('Text that occurs in the id, username, tenant or address, in any case.'),
  connected: z.stringbool().optional().describe('Only those that are connected now, or only those that are not.'),
  sort: z.enum(Object.keys(DEVICE_SORT_KEYS) as DeviceSort[]).default('firstSeen'),
  ...paging('100'),
})

const summary = z.object({
  id: z.string(),
  tenant: text,
  username: text,
  address: z.string().describe('That of its last connection.'),
  connected: z.boolean(),
  connections: count.describe('Those that were accepted.'),
  failedLogins: count,
  messages: bothWays,
  bytes: bothWays,
  refusals: count,
  firstSeen: time,
  lastSeen: time,
  lastClose: z.object({ time, cause: z.string(), reason: z.string() }).optional(),
})

const page: z.ZodType<DevicePage> = z.object({ total: count, offset: count, devices: z.array(summary) })

export const deviceRoutes = [
  defineRoute({
    name: 'listDevices',
    summary: 'The devices in history, each with its counts across its connections',
    method: 'GET',
    path: '/devices',
    role: 'viewer',
    tenantToken: 'scoped',
    query: listQuery,
    answer: 'list',
    response: page,
    errors: { 409: 'The proxy keeps no history.' },
    handle: ({ view, input }) => view.devices.list(input),
  }),
]
