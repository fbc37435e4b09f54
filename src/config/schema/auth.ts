import { z } from 'zod'
import { authHttpSchema } from './auth-http.ts'
import { authSqlSchema } from './auth-sql.ts'
import { certificateSchema, jwtSchema } from './auth-tokens.ts'
import { matcherSchema } from './matcher.ts'
import { duration, filePath, oneOrMore } from './values.ts'

const anonymousMatcher = matcherSchema
  .pick({ listener: true, address: true })
  .refine(({ listener, address }) => listener !== undefined || address !== undefined, {
    error: 'expected a listener or an address; true admits anonymous clients from anywhere',
  })

export const authSchema = z.strictObject({
  anonymous: z
    .union([z.boolean(), anonymousMatcher])
    .default(false)
    .describe(
      'Admits clients that give no username; never ones whose credentials fail. A matcher admits them only on some listeners or networks.',
    ),
  certificate: certificateSchema.optional().describe('Names a client after its verified TLS certificate.'),
  passwordFile: filePath.optional().describe('A Mosquitto password file.'),
  jwt: jwtSchema.optional().describe('Admits clients that bring a signed token.'),
  sql: authSqlSchema.optional().describe('Users and grants from PostgreSQL, MySQL or MariaDB.'),
  http: authHttpSchema.optional().describe('A service that is asked about each client that no other method knows.'),
  recheck: duration
    .refine((milliseconds) => milliseconds > 0, { error: 'expected a duration above 0' })
    .optional()
    .describe('How often sql or http is asked again about each connected client. Default: never.'),
  clientId: oneOrMore(z.string()).optional().describe('The ids that a client may take; * is a wildcard.'),
})

export type AuthConfig = z.output<typeof authSchema>

export const mayBringGrants = (auth: AuthConfig | undefined): boolean => Boolean(auth?.jwt || auth?.sql || auth?.http)

export const mayBringAttributes = (auth: AuthConfig | undefined): boolean =>
  mayBringGrants(auth) || auth?.certificate !== undefined
