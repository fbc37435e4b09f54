import type { Stats } from '../../admin/api-types.ts'

const COUNTERS = {
  messagesUp: (stats: Stats) => stats.messages.up,
  messagesDown: (stats: Stats) => stats.messages.down,
  bytesUp: (stats: Stats) => stats.bytes.up,
  bytesDown: (stats: Stats) => stats.bytes.down,
  denied: (stats: Stats) => stats.denied,
  shadowDenied: (stats: Stats) => stats.shadowDenied ?? 0,
  connects: (stats: Stats) => stats.connectionsTotal ?? 0,
}

export type Measure = keyof typeof COUNTERS | 'connections'

/** The counters as rates a second. A sample with nothing but its time, in seconds, is a gap. */
export type Sample = { time: number } & Partial<Record<Measure, number>>

export const MOST_SAMPLES = 900

/** `before` is undefined where the answer before `now` is missing. */
export function withSample(samples: Sample[], before: Stats | undefined, now: Stats): Sample[] {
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
