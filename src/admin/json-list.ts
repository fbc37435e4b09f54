import { Turn } from '../runtime/turns.ts'

const CHUNK_SIZE = 65_536

/** `{ ...head, [key]: [...] }` as pieces of JSON, made in turns. An item that `show` gives nothing for is left out. */
export async function* jsonList<Item>(
  head: object,
  key: string,
  items: Iterable<Item>,
  show: (item: Item) => object | undefined,
): AsyncGenerator<string> {
  const turn = new Turn()
  let text = JSON.stringify({ ...head, [key]: [] }).slice(0, -2)
  let separator = ''
  for (const item of items) {
    const shown = show(item)
    if (shown) {
      text += separator + JSON.stringify(shown)
      separator = ','
    }
    if (text.length < CHUNK_SIZE && !turn.over) continue
    if (text !== '') yield text
    text = ''
    await turn.next()
  }
  yield `${text}]}`
}
