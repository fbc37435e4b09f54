// Pieces of the routes' schemas. In a request an unknown key is an error: a misspelt filter must not select everything.
import { z } from 'zod'

export const text = z.string().optional()
export const whole = z
  .string()
  .regex(/^\d{1,15}$/, { error: 'expected a whole number' })
  .transform(Number)
export const reason = z.string().min(1).max(200).optional()
export const qos = z.literal([0, 1, 2])

const pattern = text.describe('Must equal this; * is a wildcard.')
export const who = { clientId: pattern, username: pattern, tenant: pattern }

const limit = z.union([whole, z.literal('all').transform(() => Number.POSITIVE_INFINITY)], {
  error: 'expected a whole number, or all',
})
export const paging = (usualLimit: string) => ({
  order: z.enum(['asc', 'desc']).default('asc'),
  offset: whole.prefault('0'),
  limit: limit.prefault(usualLimit),
})

export const count = z.number()
export const time = z.number().describe('Milliseconds since 1970.')
export const bothWays = z.object({ up: count.describe('From devices.'), down: count.describe('From the broker.') })
