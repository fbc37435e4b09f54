// The tests' own helpers, which are TypeScript.
import { createJiti } from 'jiti'

const jiti = createJiti(import.meta.url)

export const frames = await jiti.import('../test/support/frames.ts')
export const certificates = await jiti.import('../test/support/certificates.ts')

export function percentile(values, share) {
  const sorted = Float64Array.from(values).sort()
  return sorted[Math.min(sorted.length - 1, Math.floor(sorted.length * share))]
}

export const median = (values) => percentile(values, 0.5)

const WARM_UP_SECONDS = 1.5

/**
 * Runs two loads in turn, in many short rounds, so that a change in the machine's speed hits both alike. Gives each one's
 * medians, and the median of the second's CPU over the first's in the same turn.
 */
export async function alternate(loads, rounds, seconds) {
  for (const load of loads) await load.round(WARM_UP_SECONDS)
  const turns = []
  while (turns.length < rounds) turns.push([await loads[0].round(seconds), await loads[1].round(seconds)])
  const medians = (side) =>
    Object.fromEntries(Object.keys(turns[0][side]).map((key) => [key, median(turns.map((turn) => turn[side][key]))]))
  return [medians(0), medians(1), median(turns.map(([first, second]) => second.cpuMicros / first.cpuMicros))]
}
