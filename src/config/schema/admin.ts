import { z } from 'zod'

export const DEFAULT_ADMIN_URL = 'http://127.0.0.1:9183'

export const adminSchema = z.strictObject({
  url: z
    .url({ protocol: /^http$/, error: 'expected an http:// URL' })
    .default(DEFAULT_ADMIN_URL)
    .describe('Where the admin server listens.'),
  token: z.string().min(1).optional().describe('The bearer token of the API and the page.'),
  tenantMetrics: z
    .int()
    .min(0)
    .max(10_000)
    .default(200)
    .describe('How many tenants get a label of their own in the mproxy_tenant_… metrics. The rest share one.'),
})
