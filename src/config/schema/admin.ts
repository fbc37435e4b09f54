import { z } from 'zod'

export const DEFAULT_ADMIN_URL = 'http://127.0.0.1:9183'

/** What the audit log calls `admin.token`, and a request to an API that has no token. */
export const MAIN_TOKEN_NAME = 'admin'
export const NO_TOKEN_NAME = 'local'

const tokenSchema = z.strictObject({
  name: z
    .string()
    .regex(/^[\w.@-]{1,64}$/, { error: 'expected 1 to 64 letters, digits, _, ., @ and -' })
    .describe('What the audit log calls whoever uses this token.'),
  token: z
    .string()
    .refine((text) => /^\P{Cc}+$/u.test(text.trim()), { error: 'expected one line of text' })
    .describe('The secret, which requests send as a bearer token.'),
  role: z
    .enum(['viewer', 'operator'])
    .default('viewer')
    .describe(
      'A viewer reads lists, counters and refusals. An operator also reads payloads, kicks, bans and publishes.',
    ),
  tenant: z.string().min(1).optional().describe('The only tenant that this token can see and affect. Default: all.'),
})

const adminKeys = z.strictObject({
  url: z
    .url({ protocol: /^http$/, error: 'expected an http:// URL' })
    .default(DEFAULT_ADMIN_URL)
    .describe('Where the admin server listens.'),
  token: z.string().min(1).optional().describe('A bearer token for the API and the page, with the role operator.'),
  tokens: z.array(tokenSchema).optional().describe('More tokens, each with a name, a role and perhaps a tenant.'),
  tenantMetrics: z
    .int()
    .min(0)
    .max(10_000)
    .default(200)
    .describe('How many tenants get a label of their own in the mproxy_tenant_… metrics. The rest share one.'),
})

export const adminSchema = adminKeys.superRefine(({ token: main, tokens = [] }, context) => {
  const names = new Set(main === undefined ? [] : [MAIN_TOKEN_NAME])
  const secrets = new Map(main === undefined ? [] : [[main.trim(), 'admin.token']])
  for (const [index, { name, token }] of tokens.entries()) {
    const refuse = (key: string, message: string) =>
      context.addIssue({ code: 'custom', path: ['tokens', index, key], message })
    if (names.has(name)) {
      const holder = name === MAIN_TOKEN_NAME && main !== undefined ? 'admin.token' : 'another token'
      refuse('name', `${holder} has this name; the audit log could not tell the two apart`)
    }
    const twin = secrets.get(token.trim())
    if (twin) refuse('token', `${twin} has the same secret; give each token its own`)
    names.add(name)
    secrets.set(token.trim(), `admin.tokens[${index}]`)
  }
})

export type AdminConfig = z.output<typeof adminSchema>
