// What the reader demands of a line. All that passes can be printed, judged, replayed and encoded as a packet again.
import { z } from 'zod'
import { subscriptionProblem } from '../../topics/shared.ts'
import { nameProblem } from '../../topics/validity.ts'
import { LONGEST_FIELD, stringProblem } from '../../wire/encode.ts'
import { type Kind, Property } from '../../wire/properties.ts'
import { DEEPEST_VALUE, FORMAT, FORMAT_VERSION } from './format.ts'
import type { End, EventProperties, Header, JsonValue, TapEvent } from './types.ts'

const textWithout = (problem: (text: string) => string | undefined) =>
  z.string().refine((value) => problem(value) === undefined, { error: ({ input }) => problem(input as string) })

const isBase64 = (value: string): boolean => value.length % 4 === 0 && /^[A-Za-z0-9+/]*={0,2}$/.test(value)
const upTo = (most: number) => z.int().min(0).max(most)

const text = textWithout(stringProblem)
const byte = upTo(0xff)
const u16 = upTo(0xffff)
const count = z.int().min(0)
const qos = z.literal([0, 1, 2])
const packetId = u16.min(1)
// Up to the year 2106, where a capture's timestamps end.
const time = z
  .number()
  .min(0)
  .max(0xffff_ffff * 1000)
const filter = textWithout(subscriptionProblem)

const BY_KIND: Record<Kind, z.ZodType> = {
  byte,
  u16,
  u32: upTo(0xffff_ffff),
  varint: z.array(upTo(0xfff_ffff)),
  string: text,
  binary: z.string().refine((value) => isBase64(value) && Buffer.byteLength(value, 'base64') <= LONGEST_FIELD),
  pair: z.array(z.tuple([text, text])),
}
const recorded = Object.values(Property).filter((type) => type !== Property.authenticationData)
const BY_NAME = new Map<string, z.ZodType>(recorded.map(({ name, kind }) => [name, BY_KIND[kind]]))

// Not an object schema, which would put the properties in its own order.
const properties = z
  .record(z.string(), z.unknown())
  .transform((given, context) => {
    const known = Object.entries(given).filter(([name]) => BY_NAME.has(name))
    const [damaged] = known.find(([name, value]) => !BY_NAME.get(name)?.safeParse(value).success) ?? []
    if (damaged) context.addIssue({ code: 'custom', path: [damaged], message: 'is no value of this property' })
    return Object.fromEntries(known) as EventProperties
  })
  .optional()

const attributeItem = z.union([z.string(), z.number(), z.boolean(), z.object({})])
const client = z.object({
  connection: text,
  id: text,
  username: text.optional(),
  tenant: text.optional(),
  version: z.literal([3, 4, 5]),
  address: text,
  port: u16,
  attributes: z.record(z.string(), z.union([attributeItem, z.array(attributeItem)])).optional(),
})

export const grantsSchema = z.array(
  z.object({
    permission: z.enum(['allow', 'deny']),
    action: z.enum(['publish', 'subscribe', 'all']),
    topics: z.array(z.string()).optional(),
    qos: z.array(qos).optional(),
    retain: z.boolean().optional(),
    receive: z.boolean().optional(),
  }),
)

const denial = z.object({
  action: z.enum(['connect', 'publish', 'will', 'subscribe', 'unsubscribe', 'receive']),
  topic: z.string().optional(),
  by: z.string(),
  rule: z.string().optional(),
  reason: z.string(),
  detail: z.string().optional(),
  code: z.string(),
  shadow: z.boolean().optional(),
})

const nestsWithin = (value: unknown, levels: number): boolean =>
  typeof value !== 'object' ||
  value === null ||
  (levels > 0 && Object.values(value).every((each) => nestsWithin(each, levels - 1)))

// Not z.json(), which would drop a key `__proto__`.
const decodedValue = z.custom<JsonValue>((value) => value !== undefined && nestsWithin(value, DEEPEST_VALUE))
const decoded = z.union([
  z.object({ format: z.string(), error: z.string() }),
  z.object({ format: z.string(), value: decodedValue }),
])

const message = {
  topic: textWithout(nameProblem),
  qos,
  retain: z.boolean(),
  payload: z.string(),
  encoding: z.literal('base64').optional(),
  payloadSize: count.optional(),
  properties,
  decoded: decoded.optional(),
}
type Encoded = { payload?: string | undefined; encoding?: 'base64' | undefined }
const decodes = ({ payload = '', encoding }: Encoded = {}): boolean => !encoding || isBase64(payload)
const NOT_BASE64 = { error: 'is not base64', path: ['payload'] }
const will = z
  .object(message)
  .refine(decodes, NOT_BASE64)
  .refine(({ payload, encoding }) => Buffer.byteLength(payload, encoding) <= LONGEST_FIELD, { error: 'is too long' })

const subscription = z.object({
  filter,
  qos,
  noLocal: z.boolean().optional(),
  retainAsPublished: z.boolean().optional(),
  retainHandling: upTo(2).optional(),
})

function packet<const Types extends readonly string[], Fields extends z.ZodRawShape>(types: Types, fields: Fields) {
  return z.object({
    type: z.literal(types),
    time,
    client,
    direction: z.enum(['up', 'down']),
    outcome: z.enum(['passed', 'changed', 'dropped', 'made']),
    size: count,
    ...fields,
    broker: z.object(fields).partial().optional(),
    denials: z.array(denial).optional(),
  })
}

const connect = packet(['connect'], {
  clientId: text,
  cleanStart: z.boolean(),
  keepAlive: u16,
  hasPassword: z.boolean(),
  will: will.nullish(),
  properties,
}).extend({ grants: grantsSchema.optional() })

const publish = packet(['publish'], {
  packetId: packetId.optional(),
  dup: z.boolean().optional(),
  ...message,
  topic: textWithout((topic) => (topic === '' ? undefined : nameProblem(topic))),
})
  .refine((event) => decodes(event) && decodes(event.broker), NOT_BASE64)
  .refine(({ topic, direction, outcome }) => topic !== '' || (direction === 'down' && outcome === 'dropped'), {
    error: 'is empty',
    path: ['topic'],
  })

const header = z.object({
  type: z.literal('header'),
  format: z.literal(FORMAT),
  version: z.literal(FORMAT_VERSION),
  time,
  mproxy: z.string(),
  filter: z.object({
    topic: z.string().optional(),
    clientId: z.string().optional(),
    username: z.string().optional(),
    tenant: z.string().optional(),
    connection: z.string().optional(),
    denied: z.boolean().optional(),
    types: z.array(z.string()).optional(),
    grep: z.string().optional(),
  }),
  attributes: z.array(z.string()),
  since: z.number().optional(),
})

const LINES = [
  header,
  connect,
  packet(['connack'], { code: byte, sessionPresent: z.boolean(), properties }),
  publish,
  packet(['puback', 'pubrec', 'pubrel', 'pubcomp'], { packetId, code: byte, properties }),
  packet(['subscribe'], { packetId, filters: z.array(subscription).min(1), properties }),
  packet(['unsubscribe'], { packetId, filters: z.array(z.object({ filter })).min(1), properties }),
  packet(['suback', 'unsuback'], { packetId, codes: z.array(byte), properties }),
  packet(['pingreq', 'pingresp'], {}),
  packet(['disconnect', 'auth'], { code: byte, properties }),
  z.object({
    type: z.literal('present'),
    time,
    client,
    connectedAt: time,
    cleanStart: z.boolean(),
    keepAlive: u16,
    sessionPresent: z.boolean().optional(),
    subscriptions: z.array(subscription),
    will: will.optional(),
    grants: grantsSchema.optional(),
  }),
  z.object({
    type: z.literal('closed'),
    time,
    client,
    cause: z.string(),
    reason: z.string(),
    hint: z.string().optional(),
  }),
  z.object({ type: z.literal('note'), time, client, code: z.string(), detail: z.string() }),
  z.object({
    type: z.literal('gap'),
    time,
    missed: count,
    cause: z.string(),
    clientId: z.string().optional(),
    tenant: z.string().optional(),
  }),
  z.object({ type: z.literal('end'), time, reason: z.string() }),
]

export type RecordedLine = Header | TapEvent | End

/** By the line's `type`. */
export const LINE_SCHEMAS: ReadonlyMap<string, z.ZodType<RecordedLine>> = new Map(
  LINES.flatMap((schema) => [...schema.shape.type.values].map((type) => [type, schema] as const)),
)
