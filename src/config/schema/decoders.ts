import { z } from 'zod'

export const decodersSchema = z.array(
  z.strictObject({ topic: z.string().describe('The topic filter whose payloads it decodes.') }),
)
