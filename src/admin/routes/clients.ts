import { z } from 'zod'
import { grantsSchema } from '../../observe/events/schema.ts'
import type { AttributeValue, EventProperties } from '../../observe/events/types.ts'
import type { ClientDetail, ClientPage, ClientSort, KickRequest } from '../api-types.ts'
import { SORT_KEYS } from '../clients.ts'
import { defineRoute } from '../route.ts'
import { bothWays, count, paging, qos, reason, text, time, who } from './fields.ts'

const listQuery = z.strictObject({
  ...who,
  search: text.describe('Text that occurs in the id, username, tenant or address, in any case.'),
  sort: z.enum(Object.keys(SORT_KEYS) as ClientSort[]).default('connectedAt'),
  ...paging('100'),
})

const kickBody: z.ZodType<KickRequest> = z.union(
  [z.strictObject({ clientId: z.string(), tenant: text, reason }), z.strictObject({ connection: z.string(), reason })],
  { error: 'expected { "clientId", "tenant"? } or { "connection" }, and at most a "reason" besides' },
)

const summary = z.object({
  connection: z.string().describe('Names this connection, and never another.'),
  id: z.string(),
  username: text,
  tenant: text,
  version: z.literal([3, 4, 5]).describe('3 is MQTT 3.1, and 4 is MQTT 3.1.1.'),
  address: z.string(),
  port: count,
  state: z.enum(['connecting', 'connected']),
  connectedAt: time,
  lastActivity: time,
  subscriptionCount: count,
  filters: z.array(z.string()).describe('The first ten.'),
  messages: bothWays,
  bytes: bothWays,
  refusals: count,
})

const page: z.ZodType<ClientPage> = z.object({ total: count, offset: count, clients: z.array(summary) })

const anyObject = z.record(z.string(), z.unknown())

const will = z.object({
  topic: z.string(),
  qos,
  retain: z.boolean(),
  payload: z.string().describe('Empty for a viewer.'),
  encoding: z.literal('base64').optional(),
  payloadSize: count.optional().describe('The whole size, where payload is not whole.'),
  properties: (anyObject as z.ZodType<EventProperties>).optional(),
})

const detail: z.ZodType<ClientDetail> = summary.extend({
  listener: z.string(),
  cleanStart: z.boolean(),
  keepAlive: count.describe('In seconds.'),
  expiresAt: time.optional(),
  prefix: text,
  subscriptions: z.array(z.object({ filter: z.string(), qos, brokerFilter: text, granted: z.boolean() })),
  will: will.optional(),
  grants: grantsSchema.optional(),
  attributes: anyObject as z.ZodType<Record<string, AttributeValue>>,
  withheldAttributes: z.array(z.string()),
  certificate: z
    .object({
      subject: z.record(z.string(), z.union([z.string(), z.array(z.string())])),
      fingerprint256: text,
      validTo: time.optional(),
    })
    .optional(),
})

export const clientRoutes = [
  defineRoute({
    name: 'listClients',
    summary: 'Who is connected, filtered, sorted and paged',
    method: 'GET',
    path: '/clients',
    role: 'viewer',
    tenantToken: 'scoped',
    query: listQuery,
    answer: 'list',
    response: page,
    handle: ({ view, input }) => view.clients.list(input),
  }),
  defineRoute({
    name: 'getClient',
    summary: 'One connection, with its subscriptions and its will',
    method: 'GET',
    path: '/clients/:connection',
    role: 'viewer',
    tenantToken: 'scoped',
    answer: 'json',
    response: detail,
    errors: { 404: 'There is no such connection.' },
    handle: ({ view, parameter }) => view.clients.detail(parameter),
  }),
  defineRoute({
    name: 'kick',
    summary: 'Disconnects a client',
    method: 'POST',
    path: '/kick',
    role: 'operator',
    tenantToken: 'scoped',
    body: kickBody,
    answer: 'json',
    response: z.object({ kicked: z.array(summary) }),
    errors: { 404: 'No such client is connected.', 409: 'Several tenants have a client with this id.' },
    handle: ({ view, input }) => view.clients.kick(input),
  }),
]
