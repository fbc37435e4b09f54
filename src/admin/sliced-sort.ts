import { setImmediate as nextTurn } from 'node:timers/promises'

const SLICE = 2048

async function merge<T>(left: T[], right: T[], compare: (a: T, b: T) => number, most: number): Promise<T[]> {
  const merged: T[] = []
  const size = Math.min(most, left.length + right.length)
  for (let inLeft = 0, inRight = 0; merged.length < size; ) {
    const fromLeft =
      inRight === right.length || (inLeft < left.length && compare(left[inLeft] as T, right[inRight] as T) <= 0)
    merged.push((fromLeft ? left[inLeft++] : right[inRight++]) as T)
    if (merged.length % (8 * SLICE) === 0) await nextTurn()
  }
  return merged
}

/** The first `most` items in order. It is stable, and lets other work run between its slices. */
export async function slicedSort<T>(items: T[], compare: (a: T, b: T) => number, most: number): Promise<T[]> {
  await nextTurn()
  if (items.length <= SLICE) return items.sort(compare).slice(0, most)
  const middle = items.length >> 1
  const left = await slicedSort(items.slice(0, middle), compare, most)
  return merge(left, await slicedSort(items.slice(middle), compare, most), compare, most)
}
