import { z } from 'zod'
import { filePath, httpName, oneOrMore } from './values.ts'

export const certificateSchema = z.strictObject({
  username: z.string().min(1).default('CN').describe('The subject field that becomes the username.'),
})

export const jwtSchema = z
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
    cookie: httpName.optional().describe('On WebSocket, the cookie that holds the token.'),
  })
  .refine(({ jwks, secret, publicKey }) => [jwks, secret, publicKey].filter(Boolean).length === 1, {
    error: 'expected exactly one of jwks, secret and publicKey',
  })
