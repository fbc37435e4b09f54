import { z } from 'zod'
import { matcherSchema } from './acl.ts'

export const tenantsSchema = z.strictObject({
  from: z.string().default('${username}').describe('Where the tenant comes from, unless a hook has set it.'),
  match: z.string().optional().describe('A regular expression over that text. Its first group is the tenant.'),
  prefix: z
    .string()
    .default('tenants/${tenant}/')
    .describe('Holds ${tenant}/ and ends in /; or empty, to leave topics alone.'),
  exempt: z
    .array(z.union([z.string(), matcherSchema]))
    .default([])
    .describe('Who sees the broker’s own topics.'),
})

export type TenantsConfig = z.output<typeof tenantsSchema>
