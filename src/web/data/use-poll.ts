import { useEffect, useState } from 'preact/hooks'
import { asFailure, ask, type Failure } from './api.ts'
import { delay, visible } from './browser.ts'
import { useStore } from './store.ts'

/** A list of 50,000 clients takes the proxy a while, so it is left alone for this many times as long. */
const REST_FACTOR = 10
const LONGEST_REST_MS = 15_000

export interface Polled<Answer> {
  /** The last one that came. It stays while a new one is awaited, and after a failure. */
  answer?: Answer
  failure?: Failure
  refresh(): void
}

/** Asks again and again, while the tab is visible. */
export function usePoll<Answer>(path: string, everyMs: number): Polled<Answer> {
  const [state, setState] = useState<Omit<Polled<Answer>, 'refresh'>>({})
  const [round, setRound] = useState(0)
  const isVisible = useStore(visible)

  useEffect(() => {
    if (!isVisible) return
    const stop = new AbortController()
    async function poll(): Promise<void> {
      while (!stop.signal.aborted) {
        const began = performance.now()
        const next = await ask<Answer>(path).then(
          (answer) => ({ answer, failure: undefined }),
          (error) => ({ failure: asFailure(error) }),
        )
        if (!stop.signal.aborted) setState((last) => ({ ...last, ...next }))
        const rest = Math.min(LONGEST_REST_MS, REST_FACTOR * (performance.now() - began))
        await delay(Math.max(everyMs, rest), stop.signal)
      }
    }
    void poll()
    return () => stop.abort()
  }, [path, everyMs, isVisible, round])

  return { ...state, refresh: () => setRound((count) => count + 1) }
}
