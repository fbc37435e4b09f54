import { z } from 'zod'
import { topicFilter } from './decoders.ts'
import { duration, filePath, size } from './values.ts'

const KEEP_ERROR = 'expected a duration of at least 1s, such as 12h or 90d'

// Other durations end at 24d, which is what a timer can hold.
const days = z
  .string()
  .regex(/^\d{1,5}d$/, { error: KEEP_ERROR })
  .transform((text) => Number.parseInt(text, 10) * 864e5)
  .meta({ title: 'duration' })

const filterSchema = z.strictObject({
  topic: topicFilter.optional().describe('Only events with a topic that fits this filter.'),
  clientId: z.string().optional().describe('Only this client; * is a wildcard.'),
  username: z.string().optional().describe('Only this user; * is a wildcard.'),
  tenant: z.string().optional().describe('Only this tenant; * is a wildcard.'),
  denied: z.boolean().optional().describe('Only refusals, in shadow mode too, and protocol errors.'),
  types: z.array(z.string()).min(1).optional().describe('Only these types of event, such as publish and closed.'),
})

export const recordSchema = z.strictObject({
  directory: filePath.describe('Where the recordings are written. Each proxy needs one of its own.'),
  maxSize: size
    .refine((bytes) => bytes >= 2 ** 20, { error: 'expected at least 1MiB' })
    .prefault('1GiB')
    .describe('The size of all recordings together. The oldest is deleted to stay within it.'),
  keep: z
    .union([days, duration], { error: KEEP_ERROR })
    .refine((milliseconds) => milliseconds >= 1000, { error: KEEP_ERROR })
    .prefault('7d')
    .describe('How long a recording is kept after its last event.'),
  filter: filterSchema.prefault({}).describe('Which events are recorded. All that is given must hold.'),
})
