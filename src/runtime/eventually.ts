/** Work that is synchronous unless a schema, a codec or a handler is not. */
export type Eventually<T> = T | Promise<T>

export const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function'

/** `promise.then`, for work that may need no promise. `failed` hears only of `work`. */
export function attempt<T, R>(
  work: () => T | PromiseLike<T>,
  next: (value: T) => Eventually<R>,
  failed?: (error: unknown) => Eventually<R>,
): Eventually<R> {
  let value: T | PromiseLike<T>
  try {
    value = work()
  } catch (error) {
    if (failed) return failed(error)
    throw error
  }
  return isThenable(value) ? Promise.resolve(value as PromiseLike<T>).then(next, failed) : next(value as T)
}
