import { z } from 'zod'
import { duration, filePath } from './values.ts'

const digestSchema = z
  .strictObject({
    algorithm: z
      .enum(['sha256', 'sha512', 'sha1', 'md5', 'plain'])
      .describe('The digest that password_hash holds, in hex or base64. With plain, it holds the password itself.'),
    salt: z
      .enum(['prefix', 'suffix', 'none'])
      .optional()
      .describe('Whether the salt column goes before or after the password. Needed where a row has a salt.'),
    iterations: z
      .int()
      .positive()
      .max(1_000_000)
      .optional()
      .describe('Makes it PBKDF2 with this many rounds of the algorithm, over the salt column.'),
  })
  .refine(({ algorithm, iterations }) => !iterations || algorithm.startsWith('sha'), {
    error: 'expected sha1, sha256 or sha512 as the algorithm of PBKDF2, which iterations asks for',
  })

export const authSqlSchema = z.strictObject({
  url: z
    .string()
    .regex(/^(postgres|postgresql|mysql|mariadb):\/\//, { error: 'expected a postgres:// or mysql:// URL' })
    .describe('The database, as postgres://USER:PASSWORD@HOST/NAME or mysql://USER:PASSWORD@HOST/NAME.'),
  ca: filePath
    .optional()
    .describe('Turns on TLS, and names the PEM file of the CA that signed the database’s certificate.'),
  user: z
    .string()
    .describe('The query for a client’s row, which has password_hash. Variables become bound parameters.'),
  grants: z
    .string()
    .optional()
    .describe('The query for a client’s grants: rows with topic, and either permission and action, or rw.'),
  hash: digestSchema.optional().describe('How to read a password_hash that does not name its own algorithm.'),
  timeout: duration
    .refine((milliseconds) => milliseconds > 0, { error: 'expected a duration above 0' })
    .prefault('5s')
    .describe('How long a query may take, including its wait for a connection.'),
  cache: duration.optional().describe('How long a successful login is remembered. Default: not at all.'),
})

export type SqlConfig = z.output<typeof authSqlSchema>
export type DigestConfig = z.output<typeof digestSchema>
