import { z } from 'zod'
import { checkService, serviceKeys } from './auth-http.ts'
import { duration } from './values.ts'

export const aclHttpSchema = z
  .strictObject({
    ...serviceKeys,
    dialect: z
      .enum(['opa', 'emqx', 'go-auth'])
      .default('opa')
      .describe('What the service is: Open Policy Agent, or one written for EMQX or for mosquitto-go-auth.'),
    body: z
      .record(z.string(), z.unknown())
      .optional()
      .describe('For emqx and go-auth, a JSON template over ${username}, ${action}, ${topic}, …'),
    cache: duration.prefault('1m').describe('How long an answer is remembered. 0s asks about every packet.'),
  })
  .check(checkService, ({ value, issues }) => {
    if (value.dialect !== 'opa') return
    const given = { body: value.body, params: value.params, method: value.method === 'GET' }
    for (const [key] of Object.entries(given).filter(([, set]) => set)) {
      const message = 'OPA is sent a POST with its own input; this key needs dialect: emqx or go-auth'
      issues.push({ code: 'custom', input: value, path: [key], message })
    }
  })

export type AclHttpConfig = z.output<typeof aclHttpSchema>
