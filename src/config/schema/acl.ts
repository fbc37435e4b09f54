import { isIP } from 'node:net'
import { z } from 'zod'
import { aclHttpSchema } from './acl-http.ts'
import { matcherSchema } from './matcher.ts'
import { filePath, oneOrMore } from './values.ts'

const patterns = oneOrMore(z.string())
const qos = z.literal([0, 1, 2])
const action = z.enum(['publish', 'subscribe', 'all'])

const hasOneOf = (keys: string[]) => (value: Record<string, unknown>) =>
  keys.filter((key) => value[key] !== undefined).length === 1

const ruleSchema = z
  .strictObject({
    id: z.string().min(1).optional().describe('Names the rule in logs, the tap and explain.'),
    allow: action.optional().describe('What the rule allows. subscribe covers deliveries too.'),
    deny: action.optional().describe('What the rule refuses, whatever else allows it.'),
    topics: patterns.describe('Topic filters, with ${clientId}, ${username}, ${tenant} or ${attributes.NAME}.'),
    when: matcherSchema.optional().describe('The clients that the rule is for. All keys must hold; * is a wildcard.'),
    retain: z.boolean().optional().describe('Narrows the rule to publishes and wills with this retain flag.'),
    qos: oneOrMore(qos)
      .optional()
      .describe('Narrows the rule to publishes, wills and subscription requests at this QoS.'),
  })
  .refine(hasOneOf(['allow', 'deny']), { error: 'a rule needs exactly one of "allow" and "deny"' })

const testSchema = z
  .strictObject({
    username: z.string().optional().describe('The client’s username. Default: none.'),
    clientId: z.string().optional().describe('The client’s id.'),
    tenant: z.string().optional().describe('The client’s tenant. Default: what the tenants section gives it.'),
    attributes: z
      .record(z.string(), z.unknown())
      .optional()
      .describe('The client’s attributes, such as a token’s claims.'),
    address: z
      .string()
      .refine((text) => isIP(text) !== 0, { error: 'expected an IP address' })
      .optional()
      .describe('The IP address that the client comes from.'),
    listener: z.string().optional().describe('The name of the listener that the client came through.'),
    publish: z.string().optional().describe('A topic that the client publishes to.'),
    subscribe: z.string().optional().describe('A filter that the client subscribes to.'),
    receive: z.string().optional().describe('The topic of a message that the broker delivers to the client.'),
    qos: qos.optional().describe('The QoS of the request. Default: 0.'),
    retain: z.boolean().optional().describe('Whether the message is retained. Default: false.'),
    expect: z.enum(['allow', 'deny']).describe('The answer that the test expects.'),
  })
  .refine(hasOneOf(['publish', 'subscribe', 'receive']), {
    error: 'a test needs exactly one of "publish", "subscribe" and "receive"',
  })

export const aclSchema = z.strictObject({
  mode: z
    .enum(['enforce', 'shadow'])
    .default('enforce')
    .describe('shadow reports what would be refused, and lets it pass.'),
  rules: z.array(ruleSchema).default([]).describe('Their order is irrelevant. What nothing allows is refused.'),
  file: filePath.optional().describe('A Mosquitto ACL file.'),
  subscriptions: z
    .enum(['strict', 'filter'])
    .default('strict')
    .describe(
      'strict grants a subscription that an allow contains. filter also grants a plain one that overlaps an allow.',
    ),
  http: aclHttpSchema.optional().describe('A service that decides what no rule, grant or file has an answer for.'),
  tests: z.array(testSchema).default([]).describe('Expectations that mproxy check verifies.'),
})

export const payloadSchemasSchema = z.array(
  z.strictObject({
    topic: z.string().describe('The topic filter whose publishes must fit the schema.'),
    schema: filePath.describe('A JSON Schema file, draft 7 or 2020-12.'),
  }),
)

export type AclConfig = z.output<typeof aclSchema>
