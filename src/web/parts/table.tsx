// A list that the proxy sorts and pages. Its sort, page and open row are in the URL.
import type { ComponentChildren } from 'preact'
import { useEffect, useRef } from 'preact/hooks'
import { formatCount, sentence } from '../data/format.ts'
import { type Parameters, refine } from '../data/route.ts'
import { useRedraw } from '../data/store.ts'
import type { Polled } from '../data/use-poll.ts'
import { Icon } from './icon.tsx'
import { Text } from './text.tsx'

const PAGE_SIZE = 50
const NEW_ROWS_A_FRAME = 13

export interface Column<Row, Context> {
  label: string
  sort?: string
  /** `minor` and `least` columns give way where there is little room. */
  class: string
  cell(row: Row, context: Context): ComponentChildren
}

type Paging = ReturnType<typeof pagingOf>

/** The parameters of the request for the page that the URL names. */
export function pagingOf(parameters: Parameters, columns: { sort?: string }[], usualSort?: string) {
  const sort = columns.find((column) => column.sort && column.sort === parameters.sort)?.sort ?? usualSort
  const page = /^[1-9]\d{0,5}$/.test(parameters.page ?? '') ? Number(parameters.page) : 1
  return { sort, order: parameters.order === 'desc' ? 'desc' : 'asc', offset: (page - 1) * PAGE_SIZE, limit: PAGE_SIZE }
}

function Heading({ column, paging }: { column: Omit<Column<never, never>, 'cell'>; paging: Paging }) {
  const isSorted = column.sort !== undefined && column.sort === paging.sort
  const isDescending = paging.order === 'desc'
  const turnsDescending = isSorted ? !isDescending : column.class.includes('number')
  const resort = (): void => refine({ sort: column.sort, order: turnsDescending ? 'desc' : undefined, page: undefined })
  return (
    <th scope="col" class={column.class} aria-sort={isSorted ? (isDescending ? 'descending' : 'ascending') : undefined}>
      {column.sort ? (
        <button type="button" onClick={resort}>
          {column.label}
          {isSorted && <Icon name={isDescending ? 'down' : 'up'} />}
        </button>
      ) : (
        column.label
      )}
    </th>
  )
}

interface TableProps<Row, Context> {
  label: string
  columns: Column<Row, Context>[]
  rows: Row[] | undefined
  keyOf(row: Row): string
  /** What the cells need besides their row. */
  context: Context
  paging: Paging
  /** For rows that open a pane, by putting their key in the parameter `open`. */
  opens?: { current: string | undefined }
}

/** Which of these rows to fill in now. Laying out a whole page of new ones in one frame would hold up the keys. */
function useFilled(keys: string[]): Set<string> {
  const filled = useRef(new Set<string>())
  const redraw = useRedraw()
  const waiting = keys.filter((key) => !filled.current.has(key)).slice(NEW_ROWS_A_FRAME)
  filled.current = new Set(keys.filter((key) => !waiting.includes(key)))
  // An effect runs after the frame has been painted.
  useEffect(() => {
    if (waiting.length > 0) redraw()
  })
  return filled.current
}

export function Table<Row, Context>({ label, columns, rows, keyOf, context, paging, opens }: TableProps<Row, Context>) {
  const filled = useFilled(rows?.map(keyOf) ?? [])
  return (
    <table aria-label={label} class={opens ? undefined : 'still'}>
      <thead>
        <tr>
          {columns.map((column) => (
            <Heading key={column.label} column={column} paging={paging} />
          ))}
        </tr>
      </thead>
      <tbody>
        {rows?.map((row) => (
          <tr
            key={keyOf(row)}
            aria-current={opens && keyOf(row) === opens.current}
            onClick={opens && (() => refine({ open: keyOf(row) }))}
          >
            {filled.has(keyOf(row)) ? (
              columns.map((column) => (
                <td key={column.label} class={column.class}>
                  {column.cell(row, context)}
                </td>
              ))
            ) : (
              <td />
            )}
          </tr>
        ))}
      </tbody>
    </table>
  )
}

interface FooterProps {
  polled: Polled<{ total: number; offset: number }>
  /** How many rows the answer has. */
  shown: number | undefined
  paging: Paging
  children?: ComponentChildren
}

export function TableFooter({ polled: { answer, failure }, shown = 0, paging, children }: FooterProps) {
  const page = paging.offset / PAGE_SIZE + 1
  const pages = Math.max(1, Math.ceil((answer?.total ?? 0) / PAGE_SIZE))
  const turnTo = (next: number): void => refine({ page: String(Math.max(1, Math.min(next, pages))) })

  // The last page goes when its rows do.
  useEffect(() => {
    if (answer && page > pages) turnTo(pages)
  }, [answer])

  return (
    <footer class="footer">
      {answer && shown > 0 && (
        <span>
          {formatCount(answer.offset + 1)}–{formatCount(answer.offset + shown)} of {formatCount(answer.total)}
        </span>
      )}
      {children}
      {failure && (
        <span class="bad">
          <Text value={`This list is not current. ${sentence(failure.message)}`} />
        </span>
      )}
      {pages > 1 && (
        <nav class="actions" aria-label="Pages">
          <button type="button" class="quiet" aria-disabled={page <= 1} onClick={() => turnTo(page - 1)}>
            <Icon name="previous" /> Previous
          </button>
          <button type="button" class="quiet" aria-disabled={page >= pages} onClick={() => turnTo(page + 1)}>
            Next <Icon name="next" />
          </button>
        </nav>
      )}
    </footer>
  )
}
