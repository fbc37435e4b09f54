import { spend } from './work-limit.ts'

/** After the name of a list, it stands for each item. */
export const EACH = '[*]'

type Reader = (holder: unknown) => unknown

const own = (holder: unknown, key: string): unknown =>
  typeof holder === 'object' && holder !== null && Object.hasOwn(holder, key)
    ? (holder as Record<string, unknown>)[key]
    : undefined

/** Each dot either steps into an object or is part of a key, as in `kubernetes.io`. Shorter keys are tried first. */
function pathReader(path: string): Reader {
  if (!path.includes('.')) return (holder) => own(holder, path)
  // A path is read for every packet, so the keys that can start at a position are cut out only once.
  const keysAt = new Map<number, string[]>()
  const keysFrom = (start: number): string[] => {
    const keys: string[] = []
    for (let dot = path.indexOf('.', start); dot !== -1; dot = path.indexOf('.', dot + 1)) {
      keys.push(path.slice(start, dot))
    }
    keys.push(path.slice(start))
    keysAt.set(start, keys)
    return keys
  }
  const follow = (holder: unknown, start: number): unknown => {
    if (start > path.length) return holder
    if (typeof holder !== 'object' || holder === null) return undefined
    for (const key of keysAt.get(start) ?? keysFrom(start)) {
      const found = follow(own(holder, key), start + key.length + 1)
      if (found !== undefined && found !== null) return found
    }
    return undefined
  }
  return (holder) => follow(holder, 0)
}

/** `sites[*].id` is the list of each site's `id`. */
function listsReader(path: string): Reader {
  const at = path.indexOf(`${EACH}.`)
  if (at === -1) return pathReader(path)
  const readList = pathReader(path.slice(0, at))
  const readItem = listsReader(path.slice(at + EACH.length + 1))
  return (holder) => {
    const list = readList(holder)
    if (!Array.isArray(list)) return readItem(list)
    spend(100 * list.length)
    return list.flatMap(readItem)
  }
}

/** The attribute that a name reads: `sites` for `sites[*]`. */
export const attributeName = (name: string): string => (name.endsWith(EACH) ? name.slice(0, -EACH.length) : name)

/** Reads an attribute. Its name is first a key as it stands, since claims are often URLs, and then a path. */
export function attributeReader(name: string): Reader {
  const path = attributeName(name)
  const read = listsReader(path)
  return path.includes('.') ? (attributes) => own(attributes, path) ?? read(attributes) : read
}
