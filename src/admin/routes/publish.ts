import { z } from 'zod'
import type { PublishRequest } from '../api-types.ts'
import { defineRoute } from '../route.ts'
import { count, qos, text } from './fields.ts'

const MOST_USER_PROPERTIES = 100

const isBase64 = (value: string): boolean => value.length % 4 === 0 && /^[A-Za-z0-9+/]*={0,2}$/.test(value)

const properties = z.strictObject({
  payloadFormatIndicator: z.literal([0, 1]).optional(),
  messageExpiryInterval: z.int().min(0).max(0xffff_ffff).optional().describe('In seconds.'),
  contentType: text,
  responseTopic: text,
  correlationData: z.string().refine(isBase64, { error: 'expected base64' }).optional().describe('In base64.'),
  userProperties: z
    .array(z.tuple([z.string(), z.string()]))
    .max(MOST_USER_PROPERTIES)
    .optional(),
})

const message: z.ZodType<PublishRequest> = z
  .strictObject({
    topic: z.string().describe('With a tenant, as its devices see it.'),
    payload: z.string(),
    encoding: z.enum(['utf8', 'base64']).optional().describe('That of the payload. Default: utf8.'),
    qos: qos.optional().describe('Default: 1.'),
    retain: z.boolean().optional(),
    tenant: text.describe('Default: the token’s tenant, or else the broker’s own topics.'),
    properties: properties.optional().describe('Left out where the broker lacks MQTT 5.'),
  })
  // Buffer.from would skip what it cannot read, and another payload would be sent.
  .refine(({ payload, encoding }) => encoding !== 'base64' || isBase64(payload), {
    path: ['payload'],
    error: 'expected base64',
  })

export const publishRoutes = [
  defineRoute({
    name: 'publish',
    summary: 'Sends a message straight to the broker, past the ACL and the hooks',
    method: 'POST',
    path: '/publish',
    role: 'operator',
    tenantToken: 'scoped',
    body: message,
    answer: 'json',
    response: z.object({ topic: z.string(), tenant: text, qos, retain: z.boolean(), size: count }),
    errors: {
      429: 'Too many messages are being published.',
      502: 'The broker refused the message or the login, or hung up.',
      503: 'The proxy is stopping, or its queue for the broker is full.',
      504: 'The broker is down, or did not acknowledge in time.',
    },
    handle: ({ view, input }) => view.publish(input),
  }),
]
