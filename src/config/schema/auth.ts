import { z } from 'zod'
import { authHttpSchema } from './auth-http.ts'
import { certificateSchema, jwtSchema } from './auth-tokens.ts'
import { filePath, oneOrMore } from './values.ts'

export const authSchema = z.strictObject({
  anonymous: z
    .boolean()
    .default(false)
    .describe('Admits clients that give no username; never ones whose credentials fail.'),
  certificate: certificateSchema.optional(),
  passwordFile: filePath.optional().describe('A Mosquitto password file.'),
  jwt: jwtSchema.optional(),
  http: authHttpSchema.optional(),
  clientId: oneOrMore(z.string()).optional().describe('The ids that a client may take; * is a wildcard.'),
})

export type AuthConfig = z.output<typeof authSchema>
