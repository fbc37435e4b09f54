import { z } from 'zod'
import { count, duration, size } from './values.ts'

const rates = {
  messagesPerSecond: z.number().positive().optional(),
  bytesPerSecond: size.refine((bytes) => bytes > 0, { error: 'expected at least one byte' }).optional(),
}

export const limitsSchema = z.strictObject({
  maxPacketSize: size.prefault('16MiB').describe('The largest packet that a device may send.'),
  maxConnectSize: size.prefault('256KiB').describe('The largest CONNECT.'),
  maxTopicLevels: count.default(200),
  maxSubscriptions: count.default(10_000).describe('Per connection.'),
  connectTimeout: duration
    .prefault('10s')
    .describe('How long a device may take to send CONNECT, and the broker to answer.'),
  maxConnections: count.optional().describe('Connections in all, from their CONNECT on.'),
  client: z.strictObject(rates).optional().describe('The publish rates of each connection.'),
  tenant: z
    .strictObject({ connections: count.optional(), ...rates })
    .optional()
    .describe('The share of each tenant.'),
  failedLogins: z
    .strictObject({ count: count.default(10), within: duration.prefault('1m'), block: duration.prefault('5m') })
    .optional()
    .describe('Blocks an address and username after this many wrong logins.'),
})

export type LimitsConfig = z.output<typeof limitsSchema>
