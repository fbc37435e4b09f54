import { z } from 'zod'
import { ON_FAULT } from '../../chain/steps.ts'
import { aclSchema, payloadSchemasSchema } from './acl.ts'
import { adminSchema } from './admin.ts'
import { auditSchema } from './audit.ts'
import { authSchema } from './auth.ts'
import { bansSchema } from './bans.ts'
import { decodersSchema } from './decoders.ts'
import { historySchema } from './history.ts'
import { limitsSchema } from './limits.ts'
import { recordSchema } from './record.ts'
import { tenantsSchema } from './tenants.ts'
import { brokerSchema, listenerSchema } from './transport.ts'
import { duration } from './values.ts'

export { DEFAULT_ADMIN_URL } from './admin.ts'
export const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'] as const

const hookSchema = z.union([
  z.string().min(1),
  z.strictObject({
    module: z.string().min(1).describe('A .ts, .js or .mjs file, or an installed package.'),
    options: z.record(z.string(), z.unknown()).optional().describe('Passed to the module’s function.'),
    timeout: duration.optional().describe('How long an async call may take. Default: 5s.'),
    onFault: z
      .enum(ON_FAULT)
      .optional()
      .describe(
        'Whether a throw or a timeout is asked about again, or refuses for good. Default: only an outage is retried.',
      ),
  }),
])

export const configSchema = z.strictObject({
  listeners: z
    .array(listenerSchema)
    .min(1)
    .prefault([{ url: 'mqtt://127.0.0.1:1883' }, { url: 'ws://127.0.0.1:8080/mqtt' }])
    .describe('Where devices connect.'),
  broker: brokerSchema.prefault({ url: 'embedded' }).describe('The broker behind the proxy.'),
  admin: adminSchema.optional().describe('The HTTP server of probes, metrics, the API and the page.'),
  log: z
    .strictObject({
      level: z.enum(LOG_LEVELS).default('info').describe('The least severe level that is logged.'),
      format: z.enum(['json', 'pretty']).optional().describe('Default: pretty on a terminal, otherwise json.'),
    })
    .prefault({})
    .describe('The log on stdout.'),
  denyAction: z
    .enum(['drop', 'disconnect'])
    .default('drop')
    .describe('What a refused publish, subscription or will costs.'),
  hooks: z.array(hookSchema).default([]).describe('Hook modules, in the order in which they run.'),
  auth: authSchema.optional().describe('Who may connect. Absent: the broker decides.'),
  tenants: tenantsSchema.optional().describe('Gives each tenant a topic tree of its own.'),
  acl: aclSchema.optional().describe('Who may use which topics. Absent: everything is allowed.'),
  schemas: payloadSchemasSchema.default([]).describe('What payloads must look like.'),
  limits: limitsSchema.prefault({}).describe('Sizes, rates and counts.'),
  bans: bansSchema.optional().describe('Clients that an operator has shut out.'),
  audit: auditSchema.optional().describe('A record of logins, refusals, operators’ actions and tenants’ usage.'),
  history: historySchema
    .prefault({})
    .describe('Each client’s recent past, kept wherever the admin API is served. false turns it off.'),
  record: recordSchema.optional().describe('A traffic log that the proxy writes itself, as recordings.'),
  decoders: decodersSchema.default([]).describe('How payloads are decoded for those who look at them.'),
  shutdown: z
    .strictObject({
      drain: duration.prefault('20s').describe('The time over which clients are disconnected.'),
      wills: z.enum(['publish', 'discard']).default('publish').describe('What becomes of the wills of those clients.'),
    })
    .prefault({})
    .describe('What happens at SIGTERM.'),
})

export type Config = z.output<typeof configSchema>
export type ConfigInput = z.input<typeof configSchema>
