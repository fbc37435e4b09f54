import type { Logger } from 'pino'
import type { TransportStats } from './stats.ts'

export interface TransportContext {
  log: Logger
  stats: TransportStats
}
