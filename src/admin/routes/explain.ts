import { z } from 'zod'
import type { ExplainRequest, ExplainResult } from '../api-types.ts'
import { defineRoute } from '../route.ts'
import { count, qos, text } from './fields.ts'

const action = z.enum(['publish', 'subscribe', 'receive'])
const client = { clientId: text, username: text, tenant: text, listener: text }
const place = { rule: text, file: text, line: count.optional() }

const question: z.ZodType<ExplainRequest> = z.strictObject({
  ...client,
  action,
  topic: z.string(),
  qos: qos.optional(),
  retain: z.boolean().optional(),
  attributes: z.record(z.string(), z.unknown()).optional(),
  address: text,
})

const explanation: z.ZodType<ExplainResult> = z.object({
  decision: z.enum(['allow', 'deny']),
  allowed: z.boolean(),
  shadow: z.boolean().describe('The rules refuse it, but in shadow mode it passes.'),
  connects: z.boolean().describe('False where the client is refused at its CONNECT.'),
  action,
  topic: z.string(),
  client: z.object(client),
  by: z.string(),
  source: z
    .enum(['rules', 'grants', 'file', 'service', 'default'])
    .optional()
    .describe('What in the ACL had the answer.'),
  unavailable: z.boolean().optional().describe('acl.http gave no answer, which to the proxy is "not now".'),
  ...place,
  reason: z.string(),
  brokerTopic: text,
  misses: z.array(z.object({ ...place, why: z.array(z.string()) })).describe('Empty for a tenant’s token.'),
  notes: z.array(z.string()),
})

export const explainRoutes = [
  defineRoute({
    name: 'explain',
    summary: 'A decision of the policy in use, with its rule',
    method: 'POST',
    path: '/explain',
    role: 'viewer',
    tenantToken: 'scoped',
    body: question,
    answer: 'json',
    response: explanation,
    handle: ({ view, input }) => view.explain(input),
  }),
]
