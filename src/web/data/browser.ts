import { Store } from './store.ts'

export const visible = new Store(!document.hidden)
document.addEventListener('visibilitychange', () => visible.set(!document.hidden))

/** One item of a storage. Where the browser forbids storage, it is forgotten at a reload. */
export function storedItem(storage: 'localStorage' | 'sessionStorage', key: string): Store<string | null> {
  const item = new Store<string | null>(null)
  try {
    const items = window[storage]
    item.set(items.getItem(key))
    item.listen(() => (item.value === null ? items.removeItem(key) : items.setItem(key, item.value)))
  } catch {}
  return item
}

/** Resolves early once `signal` aborts. */
export function delay(milliseconds: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const finish = (): void => {
      clearTimeout(timer)
      signal.removeEventListener('abort', finish)
      resolve()
    }
    const timer = setTimeout(finish, signal.aborted ? 0 : milliseconds)
    signal.addEventListener('abort', finish)
  })
}
