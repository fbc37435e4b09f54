import { z } from 'zod'
import type { Findings } from '../api-types.ts'
import { defineRoute } from '../route.ts'
import { text, time, who } from './fields.ts'

const finding = z.object({
  code: z.enum([
    'shared-id',
    'reconnect-loop',
    'failing-login',
    'missed-keep-alive',
    'refused-topic',
    'topic-typo',
    'slow-subscriber',
    'throttled',
    'oversized',
  ]),
  clientId: z.string(),
  tenant: text,
  summary: z.string(),
  evidence: z.array(z.string()),
  advice: z.string(),
  firstSeen: time,
  lastSeen: time,
})

const findings: z.ZodType<Findings> = z.object({
  findings: z.array(finding),
  notes: z.array(z.string()).describe('What the result has to be taken with.'),
})

export const findingRoutes = [
  defineRoute({
    name: 'listFindings',
    summary: 'The devices that misbehave, with evidence and advice',
    method: 'GET',
    path: '/findings',
    role: 'viewer',
    tenantToken: 'scoped',
    query: z.strictObject({ clientId: who.clientId, tenant: who.tenant }),
    answer: 'json',
    response: findings,
    errors: { 409: 'The proxy keeps no history.', 429: 'Too many different questions are being answered.' },
    handle: ({ view, input }) => view.findings(input),
  }),
]
