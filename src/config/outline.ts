import { type Document, isAlias, isCollection, isNode, isPair, isSeq } from 'yaml'
import type { KeyPath } from './loaded.ts'
import type { Place } from './problem.ts'

/**
 * Where each key and item of a YAML file starts. It is kept in place of the document, which is many times as large, and
 * is flat, so that it is cheap to pass between threads.
 */
export interface Outline {
  file: string
  lineStarts: Int32Array
  names: string[]
  /**
   * Each collection is its length, and then for each entry: its name's index (NONE in a list), its offset in the text,
   * and the position here of the collection that it holds (or NONE).
   */
  table: Int32Array
  root: { offset: number; position: number }
}

const NONE = -1
const ENTRY = 3

export function outlineOf(document: Document, file: string, lineStarts: number[]): Outline {
  const table: number[] = []
  const names = new Map<string, number>()
  const anchors = new Map<string, number>()
  const indexOf = (name: string): number => {
    if (!names.has(name)) names.set(name, names.size)
    return names.get(name) as number
  }
  const add = (node: unknown): number => {
    if (isAlias(node)) return anchors.get(node.source) ?? NONE
    if (!isCollection(node)) return NONE
    const entries = node.items.map((item) => {
      const [start, value] = isPair(item) ? [item.key, item.value] : [item, item]
      const offset = (isNode(start) ? start : node).range?.[0] ?? 0
      return [isSeq(node) ? NONE : indexOf(String(start)), offset, add(value)]
    })
    const position = table.push(entries.length) - 1
    for (const entry of entries) table.push(...entry)
    if (node.anchor) anchors.set(node.anchor, position)
    return position
  }
  const root = { offset: document.contents?.range?.[0] ?? 0, position: add(document.contents) }
  return {
    file,
    lineStarts: Int32Array.from(lineStarts),
    names: [...names.keys()],
    table: Int32Array.from(table),
    root,
  }
}

function findEntry({ table, names }: Outline, position: number, step: string | number): number | undefined {
  const length = table[position] ?? 0
  const first = position + 1
  if (table[first] === NONE) return typeof step === 'number' && step < length ? first + step * ENTRY : undefined
  for (let entry = first; entry < first + length * ENTRY; entry += ENTRY) {
    if (names[table[entry] as number] === String(step)) return entry
  }
  return undefined
}

/** Where a key stands, or else its nearest parent. */
export function locateIn(outline: Outline, key: KeyPath): Place {
  const { file, table, lineStarts } = outline
  let { offset, position } = outline.root
  for (const step of key) {
    const entry = findEntry(outline, position, step)
    if (entry === undefined) break
    offset = table[entry + 1] as number
    position = table[entry + 2] as number
  }
  let line = 0
  for (let end = lineStarts.length; end - line > 1; ) {
    const middle = (line + end) >> 1
    if ((lineStarts[middle] as number) <= offset) line = middle
    else end = middle
  }
  return { file, line: line + 1, column: offset - (lineStarts[line] ?? 0) + 1 }
}
