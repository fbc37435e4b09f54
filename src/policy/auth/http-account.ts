import { z } from 'zod'
import { stringProblem } from '../../wire/encode.ts'
import { parseGrants, SUPERUSER } from './grants.ts'
import { BadAnswerError, parseAnswer } from './http-replies.ts'
import { type Outcome, wrongCredentials } from './method.ts'

const fieldsSchema = z.object({
  is_superuser: z.unknown().optional(),
  // PHP and Lua write an empty map as `[]`.
  client_attrs: z.preprocess(
    (value) => (Array.isArray(value) && value.length === 0 ? undefined : value),
    z.record(z.string(), z.unknown()).nullish(),
  ),
  // A form has only text.
  expire_at: z.union([z.number(), z.string().regex(/^\d+$/).transform(Number)]).nullish(),
  clientid_override: z
    .string()
    .refine((id) => !stringProblem(id), { error: 'not a valid client id' })
    .nullish(),
  acl: z.unknown().optional(),
})

/** As EMQX reads it: whatever it does not know is false. */
const isTrue = (value: unknown): boolean =>
  value === true || value === 'true' || value === '1' || (Number.isInteger(value) && (value as number) >= 1)

/** What stands beside `"result": "allow"` in the answer of a service for EMQX. Throws a BadAnswerError. */
export function emqxAccount(fields: Record<string, unknown>, username: string | undefined): Outcome {
  const { is_superuser, client_attrs, expire_at, clientid_override, acl } = parseAnswer(fieldsSchema, fields)
  const attributes = client_attrs ?? undefined
  const { grants, problem } = parseGrants(acl, attributes)
  if (problem) throw new BadAnswerError(problem)
  const expiresAt = typeof expire_at === 'number' ? expire_at * 1000 : undefined
  if (expiresAt !== undefined && expiresAt <= Date.now()) return wrongCredentials('http', 'expire_at has passed')
  if (typeof expire_at === 'number' && expire_at > Date.now() / 2) {
    return wrongCredentials('http', 'expire_at seems to be in milliseconds; it must be in Unix seconds')
  }
  const clientId = clientid_override || undefined
  return { username, clientId, attributes, grants: isTrue(is_superuser) ? [SUPERUSER] : grants, expiresAt }
}
