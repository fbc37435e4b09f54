import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'

type Collect = (options?: { type: 'minor' }) => void

let collect: Collect | undefined

/** V8 gives `gc` to contexts that are made under a flag. The flag is put back, since the process may be somebody else's. */
function borrow(): Collect {
  const exposed = runInNewContext('globalThis.gc') as Collect | undefined
  if (exposed) return exposed
  setFlagsFromString('--expose-gc')
  const borrowed = runInNewContext('globalThis.gc') as Collect | undefined
  setFlagsFromString('--no-expose-gc')
  // Collecting early only saves work, so a runtime that does not allow it goes without.
  return borrowed ?? (() => {})
}

/** Takes about half a millisecond. */
export function collectYoung(): void {
  collect ??= borrow()
  collect({ type: 'minor' })
}

export function collectAll(): void {
  collect ??= borrow()
  collect()
}
