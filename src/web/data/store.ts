import { useLayoutEffect, useState } from 'preact/hooks'

/** A value that lives outside any view. */
export class Store<Value> {
  #value: Value
  readonly #listeners = new Set<() => void>()

  constructor(value: Value) {
    this.#value = value
  }

  get value(): Value {
    return this.#value
  }

  set(value: Value): void {
    this.#value = value
    for (const listener of this.#listeners) listener()
  }

  listen(listener: () => void): () => void {
    this.#listeners.add(listener)
    return () => this.#listeners.delete(listener)
  }
}

export function useStore<Value>(store: Store<Value>): Value {
  const [, setSeen] = useState(store.value)
  useLayoutEffect(() => {
    setSeen(store.value)
    return store.listen(() => setSeen(store.value))
  }, [store])
  return store.value
}

/** For data that changes in place. */
export function useRedraw(): () => void {
  const [, setCount] = useState(0)
  return () => setCount((count) => count + 1)
}
