import { stampOf } from './files.ts'

const POLL_MS = 200

/** Calls `onChange` with the files that have changed, once they have been still for a moment. Returns what stops it. */
export function watchFiles(files: Iterable<string>, onChange: (changed: string[]) => void): () => void {
  const stamps = new Map(Array.from(files, (file) => [file, stampOf(file)]))
  const changed = new Set<string>()
  const timer = setInterval(() => {
    let still = true
    for (const [file, before] of stamps) {
      const stamp = stampOf(file)
      if (stamp === before) continue
      stamps.set(file, stamp)
      changed.add(file)
      still = false
    }
    if (!still || changed.size === 0) return
    const files = [...changed]
    changed.clear()
    onChange(files)
  }, POLL_MS).unref()
  return () => clearInterval(timer)
}
