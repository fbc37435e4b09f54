import { z } from 'zod'
import { size } from './values.ts'

export const historySchema = z.union([
  z.literal(false),
  z.strictObject({
    size: size.prefault('16MiB').describe('The memory that history may take.'),
    maxPayload: size.prefault('1KiB').describe('How much of each payload is kept.'),
  }),
])
