// What the routes take. An unknown key is an error: a misspelt filter must not select everything.
import type { IncomingMessage } from 'node:http'
import type { Context } from 'hono'
import { HTTPException } from 'hono/http-exception'
import { z } from 'zod'
import { formatKey } from '../config/loaded.ts'
import { LONGEST_PAYLOAD } from '../observe/events/format.ts'
import type { ClientSort, ExplainRequest, KickRequest } from './api-types.ts'
import { SORT_KEYS } from './clients.ts'

const LARGEST_BODY = 256 * 1024

const text = z.string().optional()
const whole = z
  .string()
  .regex(/^\d{1,15}$/, { error: 'expected a whole number' })
  .transform(Number)
const list = z.string().transform((names) => names.split(','))
const flag = z.stringbool().optional()

const who = { clientId: text, username: text, tenant: text }

export const clientsQuery = z.strictObject({
  ...who,
  search: text,
  sort: z.enum(Object.keys(SORT_KEYS) as ClientSort[]).default('connectedAt'),
  order: z.enum(['asc', 'desc']).default('asc'),
  offset: whole.default(0),
  limit: z
    .union([whole, z.literal('all').transform(() => Number.POSITIVE_INFINITY)], {
      error: 'expected a whole number, or all',
    })
    .default(100),
})

export const tapQuery = z.strictObject({
  ...who,
  topic: text,
  connection: text,
  denied: flag,
  types: list.optional(),
  attributes: list.pipe(z.array(z.string().min(1)).max(100)).default([]),
  present: flag,
  maxPayload: whole.transform((bytes) => Math.min(bytes, LONGEST_PAYLOAD)).default(LONGEST_PAYLOAD),
  maxRate: whole.pipe(z.number().min(1)).optional(),
})

const reason = z.string().min(1).max(200).optional()

export const kickBody: z.ZodType<KickRequest> = z.union(
  [z.strictObject({ clientId: z.string(), tenant: text, reason }), z.strictObject({ connection: z.string(), reason })],
  { error: 'expected { "clientId", "tenant"? } or { "connection" }, and at most a "reason" besides' },
)

export const explainBody: z.ZodType<ExplainRequest> = z.strictObject({
  ...who,
  action: z.enum(['publish', 'subscribe', 'receive']),
  topic: z.string(),
  qos: z.literal([0, 1, 2]).optional(),
  retain: z.boolean().optional(),
  attributes: z.record(z.string(), z.unknown()).optional(),
  address: text,
})

export const badRequest = (message: string): HTTPException => new HTTPException(400, { message })

function checked<T>(schema: z.ZodType<T>, value: unknown): T {
  const result = schema.safeParse(value)
  if (result.success) return result.data
  const { path = [], message } = result.error.issues[0] ?? {}
  throw badRequest([formatKey(path as string[]), message].filter(Boolean).join(': '))
}

export const readQuery = <T>({ req }: Context, schema: z.ZodType<T>): T => checked(schema, req.query())

export async function readBody<T>(request: IncomingMessage, schema: z.ZodType<T>): Promise<T> {
  const chunks: Buffer[] = []
  let size = 0
  let body: unknown
  try {
    // The rest of a body that is too large is left to the server, so that the answer still gets out.
    for await (const chunk of request.iterator({ destroyOnReturn: false })) {
      size += chunk.length
      if (size > LARGEST_BODY) break
      chunks.push(chunk)
    }
    body = JSON.parse(Buffer.concat(chunks).toString())
  } catch {
    if (size <= LARGEST_BODY) throw badRequest('the body is not JSON')
  }
  if (size > LARGEST_BODY) throw new HTTPException(413, { message: `the body is over ${LARGEST_BODY / 1024} KiB` })
  return checked(schema, body)
}
