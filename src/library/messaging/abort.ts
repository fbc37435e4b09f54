const callbacksOf = new WeakMap<AbortSignal, Set<() => void>>()

/** Returns what cancels it. One listener serves all callbacks, since Node warns of a leak at a signal's eleventh. */
export function onAbort(signal: AbortSignal | undefined, callback: () => void): () => void {
  if (!signal) return () => {}
  const callbacks = callbacksOf.get(signal) ?? new Set()
  if (!callbacksOf.has(signal)) {
    callbacksOf.set(signal, callbacks)
    signal.addEventListener('abort', () => {
      for (const each of callbacks) each()
    })
  }
  callbacks.add(callback)
  return () => void callbacks.delete(callback)
}
