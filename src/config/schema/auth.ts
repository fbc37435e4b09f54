import { z } from 'zod'
import { duration, filePath, oneOrMore } from './values.ts'

const token = z.string().regex(/^[\w!#$%&'*+.^`|~-]+$/, { error: 'expected a name without spaces or separators' })

export const authSchema = z.strictObject({
  anonymous: z
    .boolean()
    .default(false)
    .describe('Admits clients that give no username; never ones whose credentials fail.'),
  certificate: z
    .strictObject({
      username: z.string().min(1).default('CN').describe('The subject field that becomes the username.'),
    })
    .optional(),
  passwordFile: filePath.optional().describe('A Mosquitto password file.'),
  jwt: z
    .strictObject({
      jwks: z
        .url({ protocol: /^https?$/ })
        .optional()
        .describe('The URL of the issuer’s key set.'),
      secret: z
        .string()
        .min(1)
        .refine((text) => !text.includes('-----BEGIN'), { error: 'this is a PEM key, which belongs in publicKey' })
        .optional()
        .describe('The shared secret of HS256, HS384 and HS512 tokens.'),
      publicKey: filePath.optional().describe('A PEM file with the issuer’s public key or certificate.'),
      issuer: oneOrMore(z.string()).optional(),
      audience: oneOrMore(z.string()).optional(),
      username: z.string().min(1).default('sub').describe('The claim that becomes the username.'),
      cookie: token.optional().describe('On WebSocket, the cookie that holds the token.'),
    })
    .refine(({ jwks, secret, publicKey }) => [jwks, secret, publicKey].filter(Boolean).length === 1, {
      error: 'expected exactly one of jwks, secret and publicKey',
    })
    .optional(),
  http: z
    .strictObject({
      url: z.string().regex(/^https?:\/\//, { error: 'expected an http:// or https:// URL' }),
      method: z.enum(['GET', 'POST']).default('POST'),
      headers: z
        .record(
          token,
          z.string().refine((text) => !/\p{Cc}/u.test(text), { error: 'expected one line of text' }),
        )
        .default({}),
      body: z.record(z.string(), z.unknown()).optional().describe('A JSON template over ${username}, ${password}, …'),
      timeout: duration.prefault('5s'),
      cache: duration.optional().describe('How long an answer is remembered. Default: not at all.'),
    })
    .optional(),
  clientId: oneOrMore(z.string()).optional().describe('The ids that a client may take; * is a wildcard.'),
})

export type AuthConfig = z.output<typeof authSchema>
