import { z } from 'zod'
import { duration, httpName } from './values.ts'

export const authHttpSchema = z.strictObject({
  url: z.string().regex(/^https?:\/\//, { error: 'expected an http:// or https:// URL' }),
  method: z.enum(['GET', 'POST']).default('POST'),
  headers: z
    .record(
      httpName,
      z.string().refine((text) => !/\p{Cc}/u.test(text), { error: 'expected one line of text' }),
    )
    .default({}),
  body: z.record(z.string(), z.unknown()).optional().describe('A JSON template over ${username}, ${password}, …'),
  timeout: duration.prefault('5s'),
  cache: duration.optional().describe('How long an answer is remembered. Default: not at all.'),
})
