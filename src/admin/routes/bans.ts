import { z } from 'zod'
import { longDuration } from '../../config/schema/values.ts'
import type { BanPage } from '../api-types.ts'
import { defineRoute } from '../route.ts'
import { count, paging, reason, text, time } from './fields.ts'

const keys = { clientId: text, username: text, tenant: text, address: text.describe('An IP address or a network.') }

const listQuery = z.strictObject({
  tenant: text.describe('Only the bans that name this tenant.'),
  search: text.describe('Text that occurs in the id, the keys or the reason, in any case.'),
  ...paging('all'),
})

// Checked before a token's tenant is filled in, or an empty request would ban all of that tenant.
const banBody = z
  .strictObject({ ...keys, for: longDuration.optional().describe('Such as 1h. Default: until it is lifted.'), reason })
  .refine(({ clientId, username, tenant, address }) => (clientId ?? username ?? tenant ?? address) !== undefined, {
    error: 'a ban needs at least one of clientId, username, tenant and address',
  })

const ban = z.object({
  id: z.string(),
  kind: z.enum(['ban', 'failed-logins', 'flapping']).describe('An operator’s ban, or the limit that set a block.'),
  ...keys,
  reason: text,
  by: text.describe('The name of the token that set it.'),
  createdAt: time,
  expiresAt: time.optional(),
  liftable: z.boolean().describe('Whether the caller’s token can lift it.'),
})

const page: z.ZodType<BanPage> = z.object({ total: count, offset: count, bans: z.array(ban) })

const NOT_STORED = 'bans.file cannot be written.'

export const banRoutes = [
  defineRoute({
    name: 'listBans',
    summary: 'The bans in force, and the blocks that failed logins and flapping have set, the oldest first',
    method: 'GET',
    path: '/bans',
    role: 'viewer',
    tenantToken: 'scoped',
    query: listQuery,
    answer: 'list',
    response: page,
    handle: ({ view, input }) => view.bans.list(input),
  }),
  defineRoute({
    name: 'ban',
    summary: 'Refuses each client that fits all the given keys, and disconnects those who are in',
    method: 'POST',
    path: '/bans',
    role: 'operator',
    tenantToken: 'scoped',
    body: banBody,
    answer: 'json',
    response: ban.extend({ disconnected: count }),
    errors: { 409: 'There is no room for another ban.', 503: NOT_STORED },
    handle: ({ view, input }) => view.bans.add(input),
  }),
  defineRoute({
    name: 'unban',
    summary: 'Lifts a ban or a block',
    method: 'DELETE',
    path: '/bans/:id',
    role: 'operator',
    tenantToken: 'scoped',
    answer: 'json',
    response: ban,
    errors: { 404: 'There is no such ban.', 503: NOT_STORED },
    handle: ({ view, parameter }) => view.bans.remove(parameter),
  }),
]
