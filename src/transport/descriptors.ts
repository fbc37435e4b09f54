import { hasSpareDescriptors, isShortage } from '../runtime/first-use.ts'
import type { FoldedLog } from '../runtime/folded-log.ts'
import type { TransportStats } from './stats.ts'

/**
 * Looks for a shortage, because none is announced: when `accept` fails with EMFILE, libuv closes the waiting connections
 * and tells nobody, and a name lookup that lacks a descriptor reports some other error.
 */
export function checkDescriptors(log: FoldedLog, stats: TransportStats, failure?: Error): void {
  if (!(failure && isShortage(failure)) && hasSpareDescriptors(1)) return
  stats.descriptorShortages++
  log.line('error', 'out of file descriptors', {
    reason: 'new connections are turned away; each needs two descriptors, so raise the limit (ulimit -n, LimitNOFILE)',
  })
}
