// The tests' own helpers, which are TypeScript.
import { createJiti } from 'jiti'

const jiti = createJiti(import.meta.url)

export const frames = await jiti.import('../test/support/frames.ts')
export const certificates = await jiti.import('../test/support/certificates.ts')

export function percentile(values, share) {
  const sorted = Float64Array.from(values).sort()
  return sorted[Math.min(sorted.length - 1, Math.floor(sorted.length * share))]
}

/** Runs each contender in turn, round after round, so that a drift in the machine's speed hits all alike. Gives the medians. */
export async function alternate(rounds, contenders) {
  const results = contenders.map(() => [])
  for (let round = 0; round < rounds; round++) {
    for (const [index, measure] of contenders.entries()) results[index].push(await measure())
  }
  const median = (runs, key) =>
    percentile(
      runs.map((run) => run[key]),
      0.5,
    )
  return results.map((runs) => Object.fromEntries(Object.keys(runs[0]).map((key) => [key, median(runs, key)])))
}
