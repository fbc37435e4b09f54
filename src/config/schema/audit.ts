import { z } from 'zod'
import { duration, filePath, size } from './values.ts'

export const auditSchema = z.strictObject({
  file: filePath.describe('The file that the audit log is appended to, or "-" for stdout.'),
  maxSize: size
    .refine((bytes) => bytes >= 1024, { error: 'expected at least 1KiB' })
    .prefault('1GiB')
    .describe('The size of the file and its rotated predecessors together. The oldest is deleted to stay within it.'),
  usage: duration
    .refine((milliseconds) => milliseconds >= 10 && milliseconds <= 86_400_000, { error: 'expected 10ms to 24h' })
    .prefault('1m')
    .describe('How often each active tenant’s usage is written.'),
})

export type AuditConfig = z.output<typeof auditSchema>
