import { useEffect, useState } from 'preact/hooks'
import type { TapLine } from '../../observe/events/types.ts'
import { asFailure, request } from './api.ts'
import { delay, visible } from './browser.ts'
import type { Capture, Collector } from './capture.ts'
import { info } from './contact.ts'
import { queryOf } from './route.ts'
import { useStore } from './store.ts'

const LONGEST_LINE = 2 ** 20
/** The proxy sends a heartbeat after five quiet seconds. */
const LONGEST_SILENCE_MS = 15_000
const RETRY_MS = 2000
const REDRAW_EVERY_MS = 200
/** The past comes as fast as it is read, and a read of what has arrived already lets no key or frame in. */
const LONGEST_TURN_MS = 12

export type TapState = { name: 'opening' | 'live' | 'paused' } | { name: 'retrying' | 'rejected'; reason: string }

/** The lines that each read completes. One that is too long comes as undefined. */
async function* batches(response: Response): AsyncGenerator<(string | undefined)[]> {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader()
  let held = ''
  for (let read = await reader?.read(); read && !read.done; read = await reader?.read()) {
    const lines = (held + read.value).split('\n')
    held = (lines.pop() ?? '').slice(0, LONGEST_LINE + 1)
    yield lines.map((line) => (line.length > LONGEST_LINE ? undefined : line))
  }
}

/** Resolves with why the tap ended. */
async function watch(
  query: string,
  stop: AbortSignal,
  capture: Capture<Collector>,
  changed: () => void,
): Promise<string> {
  const own = new AbortController()
  const abort = (): void => own.abort()
  let silence = setTimeout(abort, LONGEST_SILENCE_MS)
  stop.addEventListener('abort', abort)
  let worked = 0
  try {
    for await (const batch of batches(await request(`tap${query}`, own.signal))) {
      if (stop.aborted) break
      clearTimeout(silence)
      silence = setTimeout(abort, LONGEST_SILENCE_MS)
      let began = performance.now()
      for (const text of batch) {
        if (worked + performance.now() - began > LONGEST_TURN_MS) {
          await delay(0, stop)
          if (stop.aborted) break
          worked = 0
          began = performance.now()
        }
        const line: TapLine = text ? JSON.parse(text) : { type: 'gap', time: Date.now(), missed: 1, cause: 'size' }
        if (line.type === 'end') return line.reason
        if (line.type === 'header') capture.opened(line)
        else if (line.type !== 'heartbeat') capture.take(line, text?.length ?? 0)
      }
      worked += performance.now() - began
      changed()
    }
    return 'the proxy closed the tap'
  } finally {
    clearTimeout(silence)
    stop.removeEventListener('abort', abort)
    abort()
  }
}

/** Feeds `capture`, and redraws the view a few times a second. A tap costs the proxy, so a hidden tab has none. */
export function useTap(
  parameters: Parameters<typeof queryOf>[0],
  capture: Capture<Collector>,
  paused: boolean,
): TapState {
  const [state, setState] = useState<TapState>({ name: 'opening' })
  const isWanted = useStore(visible) && !paused

  useEffect(() => {
    if (!isWanted) return
    const stop = new AbortController()
    let due: number | undefined
    function show(): void {
      due = undefined
      setState({ name: 'live' })
    }
    const changed = (): void => {
      due ??= setTimeout(show, REDRAW_EVERY_MS)
    }
    async function keepWatching(): Promise<void> {
      while (!stop.signal.aborted) {
        const query = queryOf({ ...parameters, since: info.value?.history ? capture.since : undefined })
        const { status, message } = await watch(query, stop.signal, capture, changed).then(
          (message) => ({ status: 0, message }),
          asFailure,
        )
        clearTimeout(due)
        due = undefined
        if (stop.signal.aborted) return
        if (status === 400) return setState({ name: 'rejected', reason: message })
        setState({ name: 'retrying', reason: message })
        await delay(RETRY_MS, stop.signal)
      }
    }
    setState({ name: 'opening' })
    void keepWatching()
    return () => stop.abort()
  }, [queryOf(parameters), capture, isWanted])

  return isWanted ? state : { name: 'paused' }
}
