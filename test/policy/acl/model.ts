// Topic logic by brute force: a filter is the set of names that it matches, in a universe that is small enough to list.
import fc from 'fast-check'

export const SEEDED = { seed: 1883 }

const sequences = (levels, depth) =>
  depth === 0 ? [[]] : sequences(levels, depth - 1).flatMap((start) => levels.map((level) => [...start, level]))

/** One level deeper than any filter, and with a level that no filter spells out. */
export const universe = (levels, depth) =>
  Array.from({ length: depth + 1 }, (_, index) => sequences([...levels, 'other'], index + 1))
    .flat()
    .map((name) => name.join('/'))
    .filter((name) => name !== '')

export function matchesByRegExp(filter, name, reachesDollar = false) {
  if (!reachesDollar && /^[+#]/.test(filter) && name.startsWith('$')) return false
  const source = filter
    .replace(/[$.*{}]/g, '\\$&')
    .replaceAll('+', '[^/]*')
    .replace(/^#$/, '.*')
    .replace(/\/#$/, '(/.*)?')
  return new RegExp(`^${source}$`).test(name)
}

/** Gives the names that a filter matches, as the bits of a number. */
export function namesIn(names) {
  const known = new Map()
  return (filter, reachesDollar = false) => {
    const key = `${reachesDollar} ${filter}`
    if (!known.has(key)) {
      known.set(key, BigInt(`0b${names.map((name) => +matchesByRegExp(filter, name, reachesDollar)).join('')}`))
    }
    return known.get(key)
  }
}

export const nameOf = (levels, depth) =>
  fc
    .array(fc.constantFrom(...levels), { minLength: 1, maxLength: depth })
    .map((name) => name.join('/'))
    .filter((name) => name !== '')

export const filterOf = (levels, depth) =>
  fc
    .tuple(fc.array(fc.constantFrom('+', ...levels), { maxLength: depth }), fc.boolean())
    .map(([start, open]) => (open ? [...start.slice(0, depth - 1), '#'] : start).join('/'))
    .filter((filter) => filter !== '')
