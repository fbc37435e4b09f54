import { z } from 'zod'
import { duration, filePath, httpName } from './values.ts'

const httpUrl = z.string().regex(/^https?:\/\//, { error: 'expected an http:// or https:// URL' })

/** The keys that `auth.http` and `acl.http` share. */
export const serviceKeys = {
  url: httpUrl.describe('Where the service is asked. Variables may stand in the path and the query.'),
  method: z.enum(['GET', 'POST']).default('POST').describe('With GET, the body’s fields go in the query.'),
  headers: z
    .record(
      httpName,
      z.string().refine((text) => !/\p{Cc}/u.test(text), { error: 'expected one line of text' }),
    )
    .default({})
    .describe('Headers to send with each request. Their values may hold variables.'),
  params: z
    .enum(['json', 'form'])
    .optional()
    .describe('How the body is encoded. Default: as the Content-Type header says, or else json.'),
  response: z
    .enum(['status', 'json', 'text'])
    .optional()
    .describe('For go-auth, its http_response_mode. Default: an empty body, "ok" or {"ok": true} allows.'),
  ca: filePath.optional().describe('PEM certificates to verify an https service against, in place of the system’s.'),
  timeout: duration.prefault('5s').describe('How long an answer may take, the wait in the queue included.'),
}

interface Service {
  url: string
  dialect: string
  ca?: string | undefined
  response?: string | undefined
  superuser?: string | undefined
}

/** Refuses the keys that would silently do nothing. */
export function checkService({ value, issues }: z.core.ParsePayload<Service>): void {
  const refuse = (key: string, message: string) => issues.push({ code: 'custom', input: value, path: [key], message })
  for (const key of ['response', 'superuser'] as const) {
    if (value[key] !== undefined && value.dialect !== 'go-auth') refuse(key, 'this key needs dialect: go-auth')
  }
  if (value.ca !== undefined && ![value.url, value.superuser].some((url) => url?.startsWith('https:'))) {
    refuse('ca', 'this key needs an https:// URL')
  }
}

export const authHttpSchema = z
  .strictObject({
    ...serviceKeys,
    dialect: z
      .enum(['emqx', 'go-auth', 'status'])
      .default('emqx')
      .describe('How the service answers: as for EMQX, as for mosquitto-go-auth, or with any 2xx status to admit.'),
    body: z.record(z.string(), z.unknown()).optional().describe('A JSON template over ${username}, ${password}, …'),
    superuser: httpUrl
      .optional()
      .describe('For go-auth, the URL that says whether an admitted user may use every topic.'),
    cache: duration.optional().describe('How long an answer is remembered. Default: not at all.'),
  })
  .check(checkService)
