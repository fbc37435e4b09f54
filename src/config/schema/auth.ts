import { z } from 'zod'
import { duration, filePath, oneOrMore } from './values.ts'

export const authSchema = z.strictObject({
  anonymous: z
    .boolean()
    .default(false)
    .describe('Admits clients that give no username; never ones whose credentials fail.'),
  certificate: z
    .strictObject({ username: z.string().default('CN').describe('The subject field that becomes the username.') })
    .optional(),
  passwordFile: filePath.optional().describe('A Mosquitto password file.'),
  jwt: z
    .strictObject({
      jwks: z
        .url({ protocol: /^https?$/ })
        .optional()
        .describe('The URL of the issuer’s key set.'),
      secret: z.string().min(1).optional().describe('The shared secret of HS256, HS384 and HS512 tokens.'),
      publicKey: filePath.optional().describe('A PEM file with the issuer’s public key or certificate.'),
      issuer: oneOrMore(z.string()).optional(),
      audience: oneOrMore(z.string()).optional(),
      username: z.string().default('sub').describe('The claim that becomes the username.'),
      cookie: z.string().optional().describe('On WebSocket, the cookie that holds the token.'),
    })
    .optional(),
  http: z
    .strictObject({
      url: z.string().regex(/^https?:\/\//, { error: 'expected an http:// or https:// URL' }),
      method: z.enum(['GET', 'POST']).default('POST'),
      headers: z.record(z.string(), z.string()).default({}),
      body: z.record(z.string(), z.unknown()).optional().describe('A JSON template over ${username}, ${password}, …'),
      timeout: duration.prefault('5s'),
      cache: duration.optional().describe('How long an answer is remembered. Default: not at all.'),
    })
    .optional(),
  clientId: oneOrMore(z.string()).optional().describe('The ids that a client may take; * is a wildcard.'),
})

export type AuthConfig = z.output<typeof authSchema>
