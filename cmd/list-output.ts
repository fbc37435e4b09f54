// What the commands that print a list share.
import { InvalidArgumentError } from 'commander'
import { clip, word } from '../src/observe/events/describe.ts'
import { printable } from '../src/runtime/text/printable.ts'
import { print } from './output.ts'

export type Column<Item> = [title: string, read: (item: Item) => string | number]

const LONGEST_CELL = 64

export const cell = (text: string | undefined): string => (text === undefined ? '-' : clip(word(text), LONGEST_CELL))

export function wholeNumber(text: string): number {
  if (!/^\d{1,15}$/.test(text)) throw new InvalidArgumentError('Expected a whole number.')
  return Number(text)
}

export function formatTable<Item>(columns: Column<Item>[], items: Item[]): string {
  const rows = [
    columns.map(([title]) => title),
    ...items.map((item) => columns.map(([, read]) => printable(String(read(item))))),
  ]
  const widths = columns.map((_, at) => rows.reduce((widest, row) => Math.max(widest, row[at]?.length ?? 0), 0))
  const lineOf = (row: string[]): string => row.map((text, at) => text.padEnd(widths[at] ?? 0)).join('  ')
  return rows.map((row) => `${lineOf(row).trimEnd()}\n`).join('')
}

export const printJson = (value: unknown): Promise<void> => print(`${printable(JSON.stringify(value))}\n`)
