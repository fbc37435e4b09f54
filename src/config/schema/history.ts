import { z } from 'zod'
import { size } from './values.ts'

export const historySchema = z.union([
  z.literal(false, { error: 'expected false, or keys such as size; history is on unless it is false' }),
  z.strictObject({
    size: size
      .refine((bytes) => bytes >= 16 * 1024 && bytes <= 2 ** 30, { error: 'expected 16KiB to 1GiB' })
      .prefault('16MiB')
      .describe('The memory that history may take, from 16KiB to 1GiB.'),
    maxPayload: z
      .union([z.literal(0), size.refine((bytes) => bytes <= 2 ** 20, { error: 'expected at most 1MiB' })], {
        error: 'expected a size from 0 to 1MiB',
      })
      .prefault('1KiB')
      .describe('How much of each payload is kept, up to 1MiB. 0 keeps none.'),
  }),
])
