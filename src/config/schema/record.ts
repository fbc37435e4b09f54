import { z } from 'zod'
import { filePath } from './values.ts'

export const recordSchema = z.strictObject({ directory: filePath.describe('Where the recordings are written.') })
