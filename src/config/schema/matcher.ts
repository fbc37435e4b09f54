import { z } from 'zod'
import { network, oneOrMore } from './values.ts'

const patterns = oneOrMore(z.string())

export const attributePatterns = z.record(z.string(), oneOrMore(z.union([z.string(), z.number(), z.boolean()])))

const listenerPattern = z.string().regex(/^[\w.*-]+$/, { error: 'expected the name of a listener, not its URL' })

export const matcherSchema = z.strictObject({
  username: patterns.optional().describe('Usernames; * is a wildcard.'),
  clientId: patterns.optional().describe('Client ids; * is a wildcard.'),
  tenant: patterns.optional().describe('Tenants; * is a wildcard.'),
  attributes: attributePatterns.optional().describe('Attributes by name or path, each with the values that fit.'),
  address: oneOrMore(network).optional().describe('IP addresses or networks.'),
  listener: oneOrMore(listenerPattern).optional().describe('Names of listeners; * is a wildcard.'),
})

export type MatcherConfig = z.output<typeof matcherSchema>
