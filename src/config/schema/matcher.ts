import { z } from 'zod'
import { network, oneOrMore } from './values.ts'

const patterns = oneOrMore(z.string())

export const matcherSchema = z.strictObject({
  username: patterns.optional(),
  clientId: patterns.optional(),
  tenant: patterns.optional(),
  attributes: z.record(z.string(), oneOrMore(z.union([z.string(), z.number(), z.boolean()]))).optional(),
  address: oneOrMore(network).optional(),
})

export type MatcherConfig = z.output<typeof matcherSchema>
