const simplified = (name: string): string => name.toLowerCase().replace(/[-_\s]/g, '')

/** The number of characters added, removed, replaced or swapped with a neighbour to turn `a` into `b`. */
export function editDistance(a: string, b: string): number {
  let beforeLast: number[] = []
  let last = Array.from({ length: b.length + 1 }, (_, j) => j)
  for (let i = 1; i <= a.length; i++) {
    const row = [i]
    for (let j = 1; j <= b.length; j++) {
      const swapped = a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1]
      row[j] = Math.min(
        (last[j] ?? Infinity) + 1,
        (row[j - 1] ?? Infinity) + 1,
        (last[j - 1] ?? Infinity) + (a[i - 1] === b[j - 1] ? 0 : 1),
        swapped ? (beforeLast[j - 2] ?? Infinity) + 1 : Infinity,
      )
    }
    beforeLast = last
    last = row
  }
  return last[b.length] ?? 0
}

/** The candidate that `name` is most likely a slip for; undefined when none is close. */
export function nearest(name: string, candidates: Iterable<string>): string | undefined {
  const typed = simplified(name).slice(0, 100)
  let best: { candidate: string; distance: number } | undefined
  for (const candidate of candidates) {
    const meant = simplified(candidate)
    const distance = editDistance(typed, meant)
    const sameStem = Math.min(typed.length, meant.length) >= 3 && (typed.startsWith(meant) || meant.startsWith(typed))
    const close = sameStem || distance <= Math.max(1, Math.floor(Math.max(typed.length, meant.length) / 3))
    if (close && (!best || distance < best.distance)) best = { candidate, distance }
  }
  return best?.candidate
}
