import { z } from 'zod'
import { filePath } from './values.ts'

export const bansSchema = z.strictObject({
  file: filePath.optional().describe('Where bans are stored. Without it, they last until a restart.'),
})
