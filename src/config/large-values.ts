// Copies and compares plain data of any size, a small part at a time.
import { isDeepStrictEqual } from 'node:util'
import { deserialize, serialize } from 'node:v8'
import type { Steps } from '../runtime/steps.ts'
import { isMapping } from './schema-walk.ts'

type Key = string | number
type Collection = Record<Key, unknown>

/** So many values are copied, compared or validated in a few milliseconds. */
const SMALL = 1000

const isCollection = (value: unknown): value is Collection => Array.isArray(value) || isMapping(value)
const keysOf = (value: Collection): Iterable<Key> => (Array.isArray(value) ? value.keys() : Object.keys(value))

/** Stops counting above `limit`. */
function countValues(value: unknown, limit = SMALL): number {
  let count = 1
  if (!isCollection(value)) return count
  for (const key of keysOf(value)) {
    if (count > limit) break
    count += countValues(value[key], limit - count)
  }
  return count
}

export const isLarge = (value: unknown): boolean => countValues(value) > SMALL

/** Each piece holds some entries of one collection, and the path to it. */
export function* toPieces(value: object, path: Key[] = [], pieces: Uint8Array[] = []): Steps<Uint8Array[]> {
  let entries: [Key, unknown][] = []
  let size = 0
  for (const key of keysOf(value as Collection)) {
    const item = (value as Collection)[key]
    const count = countValues(item)
    entries.push([key, count <= SMALL ? item : Array.isArray(item) ? [] : {}])
    size += count
    if (size <= SMALL) continue
    pieces.push(serialize([path, entries]))
    entries = []
    size = 0
    yield
    if (count > SMALL) yield* toPieces(item as object, [...path, key], pieces)
  }
  pieces.push(serialize([path, entries]))
  return pieces
}

export function* fromPieces(pieces: readonly Uint8Array[]): Steps<object> {
  const root: Collection = {}
  for (const piece of pieces) {
    const [path, entries] = deserialize(piece) as [Key[], [Key, unknown][]]
    const target = path.reduce((parent, key) => parent[key] as Collection, root)
    for (const [key, value] of entries) {
      // An assignment to `__proto__` would change the prototype.
      if (key !== '__proto__') target[key] = value
      else Object.defineProperty(target, key, { value, enumerable: true, writable: true, configurable: true })
    }
    yield
  }
  return root
}

export function* areEqual(a: unknown, b: unknown): Steps<boolean> {
  if (a === b) return true
  if (!isCollection(a) || !isCollection(b) || !isLarge(a)) return isDeepStrictEqual(a, b)
  const sizeOf = (value: Collection) => (Array.isArray(value) ? value : Object.keys(value)).length
  if (Array.isArray(a) !== Array.isArray(b) || sizeOf(a) !== sizeOf(b)) return false
  for (const key of keysOf(a)) {
    if (!Object.hasOwn(b, key) || !(yield* areEqual(a[key], b[key]))) return false
    yield
  }
  return true
}
