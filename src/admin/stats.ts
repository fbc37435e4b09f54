import type { Counts } from '../observe/counts.ts'
import type { Traffic } from '../session/context.ts'
import { PUBLISH } from '../wire/protocol.ts'
import type { BothWays, Stats } from './api-types.ts'

const sumOf = (table: Counts['denied']): number => [...table].reduce((sum, [, , { count }]) => sum + count, 0)

export function statsOf(counts: Counts, watchers: number): Stats {
  const { up, down } = counts.traffic
  const both = (read: (traffic: Traffic) => number): BothWays => ({ up: read(up), down: read(down) })
  return {
    time: Date.now(),
    connections: counts.connections,
    connectionsTotal: counts.connectionsTotal,
    messages: both(({ packets }) => packets[PUBLISH] ?? 0),
    packets: both(({ packets }) => packets.reduce((sum, count) => sum + count)),
    bytes: both(({ bytes }) => bytes),
    denied: sumOf(counts.denied),
    shadowDenied: sumOf(counts.shadowDenied),
    watchers,
    draining: counts.draining,
  }
}
