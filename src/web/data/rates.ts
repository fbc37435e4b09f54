import type { Stats, TenantLimits } from '../../admin/api-types.ts'

export type Counters = Omit<Stats, 'watchers' | 'draining'>

const COUNTERS = {
  messagesUp: (stats: Counters) => stats.messages.up,
  messagesDown: (stats: Counters) => stats.messages.down,
  bytesUp: (stats: Counters) => stats.bytes.up,
  bytesDown: (stats: Counters) => stats.bytes.down,
  denied: (stats: Counters) => stats.denied,
  shadowDenied: (stats: Counters) => stats.shadowDenied ?? 0,
  connects: (stats: Counters) => stats.connectionsTotal ?? 0,
}

export type Measure = keyof typeof COUNTERS | 'connections' | `limit:${keyof TenantLimits}`

/** The counters as rates a second. A sample with nothing but its time, in seconds, is a gap. */
export type Sample = { time: number } & Partial<Record<Measure, number>>

export const MOST_SAMPLES = 900

/** `before` is undefined where the answer before `now` is missing. */
export function withSample(samples: Sample[], before: Counters | undefined, now: Counters): Sample[] {
  const time = now.time / 1000
  // The chart needs rising times, and a clock may be set back.
  const kept = samples.filter((sample) => sample.time < time).slice(1 - MOST_SAMPLES)
  const counters = Object.entries(COUNTERS)
  const hasRestarted = before && counters.some(([, read]) => read(now) < read(before))
  if (!before || hasRestarted || now.time <= before.time) return [...kept, { time }]
  const seconds = (now.time - before.time) / 1000
  const rates = Object.fromEntries(counters.map(([name, read]) => [name, (read(now) - read(before)) / seconds]))
  return [...kept, { ...rates, time, connections: now.connections }]
}
