export interface RelationOptions {
  /** Lets a wildcard in the first level of the first filter match `$` topics, which in a subscription it does not. */
  reachesDollar?: boolean
}

/** Whether `outer` matches every topic that `inner` does. A topic name is a filter that matches only itself. */
export const contains = (outer: string, inner: string, options?: RelationOptions): boolean =>
  relate(outer, inner, false, options)

/** Whether some topic matches both filters. */
export const overlaps = (first: string, second: string, options?: RelationOptions): boolean =>
  relate(first, second, true, options)

/** `a/#` matches `a` too, but `#` and `/#` have no such parent: no topic is empty. Spelt out, they compare level by level. */
export const spelledOut = (filter: string): string => (filter === '#' ? '+/#' : filter === '/#' ? '/+/#' : filter)

/** Where the level that starts at `from` ends. */
export function levelEnd(topic: string, from: number): number {
  const slash = topic.indexOf('/', from)
  return slash === -1 ? topic.length : slash
}

const startsWild = (filter: string): boolean => filter[0] === '+' || filter[0] === '#'

function relate(first: string, second: string, overlap: boolean, options: RelationOptions | undefined): boolean {
  if (second[0] === '$' && startsWild(first) && !options?.reachesDollar) return false
  if (first[0] === '$' && startsWild(second)) return false
  const a = spelledOut(first)
  const b = spelledOut(second)
  for (let inA = 0, inB = 0; ; ) {
    if (inA < a.length && a[inA] === '#') return true
    if (inB < b.length && b[inB] === '#') return overlap
    if (inA > a.length || inB > b.length) return inA > a.length && inB > b.length
    const endA = levelEnd(a, inA)
    const endB = levelEnd(b, inB)
    const wild = a[inA] === '+' || (overlap && b[inB] === '+')
    if (!wild && (endA - inA !== endB - inB || !b.startsWith(a.slice(inA, endA), inB))) return false
    inA = endA + 1
    inB = endB + 1
  }
}
