import { forEachInTurns } from '../runtime/turns.ts'
import { slicedSort } from './sliced-sort.ts'

export interface Paging {
  order: 'asc' | 'desc'
  offset: number
  limit: number
}

/** Ids of 64 KiB that differ only at their ends would make each comparison slow. */
const SORTED_LENGTH = 256

/** Returns a test of whether `search` occurs in any of some texts, in any case. */
export function searchFor(search: string | undefined): (...texts: (string | undefined)[]) => boolean {
  const wanted = search?.toLowerCase()
  return (...texts) => !wanted || texts.some((text) => text?.toLowerCase().includes(wanted))
}

/** Filters, sorts and cuts a list, in turns. `total` is how many fit, on all pages. */
export async function selectPage<Item>(
  items: Iterable<Item>,
  fits: (item: Item) => boolean,
  keyOf: (item: Item) => string | number,
  { order, offset, limit }: Paging,
): Promise<{ total: number; page: Item[] }> {
  // The keys are read once, since they change while the sort goes on.
  const rows: { item: Item; key: string | number }[] = []
  await forEachInTurns(items, (item) => {
    if (!fits(item)) return
    const key = keyOf(item)
    rows.push({ item, key: typeof key === 'string' ? key.slice(0, SORTED_LENGTH) : key })
  })
  if (order === 'desc') rows.reverse()
  const sign = order === 'asc' ? 1 : -1
  const sorted = await slicedSort(rows, (a, b) => (a.key < b.key ? -sign : a.key > b.key ? sign : 0), offset + limit)
  return { total: rows.length, page: sorted.slice(offset).map(({ item }) => item) }
}
