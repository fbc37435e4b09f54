import type { Logger } from 'pino'
import type { TransportStats } from '../telemetry/transport-stats.ts'

export interface TransportContext {
  log: Logger
  stats: TransportStats
}
