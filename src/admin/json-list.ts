import { Turn } from '../runtime/turns.ts'

const CHUNK_SIZE = 65_536

/** `{ ...head, [key]: [...] }` as pieces of JSON, made in turns. */
export async function* jsonList<Item>(
  head: object,
  key: string,
  items: Iterable<Item>,
  show: (item: Item) => object,
): AsyncGenerator<string> {
  const turn = new Turn()
  let text = JSON.stringify({ ...head, [key]: [] }).slice(0, -2)
  let separator = ''
  for (const item of items) {
    text += separator + JSON.stringify(show(item))
    separator = ','
    if (text.length < CHUNK_SIZE && !turn.over) continue
    yield text
    text = ''
    await turn.next()
  }
  yield `${text}]}`
}
