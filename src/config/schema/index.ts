import { z } from 'zod'
import { aclSchema, payloadSchemasSchema } from './acl.ts'
import { authSchema } from './auth.ts'
import { limitsSchema } from './limits.ts'
import { tenantsSchema } from './tenants.ts'
import { brokerSchema, listenerSchema } from './transport.ts'
import { duration } from './values.ts'

const hookSchema = z.union([
  z.string().min(1),
  z.strictObject({
    module: z.string().min(1).describe('A .ts, .js or .mjs file, or an installed package.'),
    options: z.record(z.string(), z.unknown()).optional().describe('Passed to the module’s function.'),
    timeout: duration.optional().describe('How long an async call may take. Default: 5s.'),
  }),
])

export const configSchema = z.strictObject({
  listeners: z
    .array(listenerSchema)
    .min(1)
    .prefault([{ url: 'mqtt://127.0.0.1:1883' }, { url: 'ws://127.0.0.1:8080/mqtt' }]),
  broker: brokerSchema.prefault({ url: 'embedded' }),
  admin: z
    .strictObject({
      url: z.url({ protocol: /^http$/ }).default('http://127.0.0.1:9183'),
      token: z.string().min(1).optional().describe('The bearer token of the API and the page.'),
    })
    .optional(),
  log: z
    .strictObject({
      level: z.enum(['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent']).default('info'),
      format: z.enum(['json', 'pretty']).optional().describe('Default: pretty on a terminal, otherwise json.'),
    })
    .prefault({}),
  denyAction: z
    .enum(['drop', 'disconnect'])
    .default('drop')
    .describe('What a refused publish, subscription or will costs.'),
  hooks: z.array(hookSchema).default([]),
  auth: authSchema.optional(),
  tenants: tenantsSchema.optional(),
  acl: aclSchema.optional(),
  schemas: payloadSchemasSchema.default([]),
  limits: limitsSchema.prefault({}),
  shutdown: z
    .strictObject({
      drain: duration.prefault('20s').describe('The time over which clients are disconnected.'),
      wills: z.enum(['publish', 'discard']).default('publish'),
    })
    .prefault({}),
})

export type Config = z.output<typeof configSchema>
