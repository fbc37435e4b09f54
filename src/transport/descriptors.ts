import { closeSync, openSync } from 'node:fs'
import { devNull } from 'node:os'
import type { FoldedLog } from '../telemetry/folded-log.ts'
import type { TransportStats } from '../telemetry/transport-stats.ts'

const isShortage = ({ code }: NodeJS.ErrnoException) => code === 'EMFILE' || code === 'ENFILE'

/** Whether the process could open this many more files or sockets. */
function hasSpare(count: number): boolean {
  const opened: number[] = []
  try {
    while (opened.length < count) opened.push(openSync(devNull, 'r'))
    return true
  } catch (error) {
    return !isShortage(error as Error)
  } finally {
    for (const descriptor of opened) closeSync(descriptor)
  }
}

/**
 * Looks for a shortage, because none is announced: when `accept` fails with EMFILE, libuv closes the waiting connections
 * and tells nobody, and a name lookup that lacks a descriptor reports some other error.
 */
export function checkDescriptors(log: FoldedLog, stats: TransportStats, failure?: Error): void {
  if (!(failure && isShortage(failure)) && hasSpare(1)) return
  stats.descriptorShortages++
  log.line('error', 'out of file descriptors', {
    reason: 'new connections are turned away; each needs two descriptors, so raise the limit (ulimit -n, LimitNOFILE)',
  })
}

/** More than the module loader opens at once for any of our libraries. */
const NEEDED_TO_LOAD = 16

/** Loads a library at its first use. Node remembers a failed import for good, so none is tried in a shortage. */
export function onFirstUse<T>(load: () => Promise<T>): () => Promise<T> {
  let loading: Promise<T> | undefined
  return () => {
    if (!loading && !hasSpare(NEEDED_TO_LOAD)) return Promise.reject(new Error('too few file descriptors are left'))
    loading ??= load()
    return loading
  }
}
