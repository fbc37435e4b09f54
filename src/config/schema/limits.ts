import { z } from 'zod'
import { matcherSchema } from './matcher.ts'
import { count, duration, size } from './values.ts'

const rates = {
  messagesPerSecond: z.number().positive().optional().describe('Publishes in a second. It may be a fraction.'),
  bytesPerSecond: size
    .refine((bytes) => bytes > 0, { error: 'expected at least one byte' })
    .optional()
    .describe('Bytes of PUBLISH packets in a second.'),
}

const clientLimits = z.strictObject(rates)
const tenantLimits = z.strictObject({
  connections: count.optional().describe('The client ids that a tenant may have connected.'),
  ...rates,
})

const planSchema = z.strictObject({
  name: z.string().min(1).max(64).describe('Shown in the list of tenants.'),
  when: matcherSchema.optional().describe('The clients that have this plan. Absent: all.'),
  client: clientLimits.optional().describe('Replaces limits.client, key by key.'),
  tenant: tenantLimits.optional().describe('Replaces limits.tenant, key by key.'),
})

const plansSchema = z.array(planSchema).superRefine((plans, context) => {
  const names = new Set<string>()
  for (const [index, { name }] of plans.entries()) {
    const message = `an earlier plan is named ${JSON.stringify(name)} too`
    if (names.has(name)) context.addIssue({ code: 'custom', path: [index, 'name'], message })
    names.add(name)
  }
})

export const limitsSchema = z.strictObject({
  maxPacketSize: size.prefault('16MiB').describe('The largest packet that a device may send.'),
  maxConnectSize: size.prefault('256KiB').describe('The largest CONNECT.'),
  maxTopicLevels: count.default(200).describe('The levels of a topic or filter.'),
  maxSubscriptions: count.default(10_000).describe('Per connection.'),
  connectTimeout: duration
    .prefault('10s')
    .describe('How long a device may take to send CONNECT, and the broker to answer.'),
  maxConnections: count.optional().describe('Connections in all, from their CONNECT on.'),
  client: clientLimits.optional().describe('The publish rates of each connection.'),
  tenant: tenantLimits.optional().describe('The share of each tenant.'),
  plans: plansSchema.optional().describe('Other limits for some clients or tenants. The first plan that fits applies.'),
  failedLogins: z
    .strictObject({
      count: count.default(10).describe('The wrong logins that start a block.'),
      within: duration.prefault('1m').describe('The time in which they are counted.'),
      block: duration.prefault('5m').describe('How long the block lasts.'),
    })
    .optional()
    .describe('Blocks an address and username after this many wrong logins.'),
  flapping: z
    .strictObject({
      count: count.max(1000).default(15).describe('The logins that lead to a block.'),
      within: duration.prefault('1m').describe('The time in which they are counted.'),
      block: duration.prefault('5m').describe('How long the device is refused.'),
    })
    .optional()
    .describe('Blocks a device that logs in too often. Only logins that passed authentication count.'),
})

export type PlanConfig = z.output<typeof planSchema>
export type LimitsConfig = z.output<typeof limitsSchema>
