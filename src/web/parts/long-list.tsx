import type { ComponentChildren, HTMLAttributes } from 'preact'
import { useId, useLayoutEffect, useRef, useState } from 'preact/hooks'

const ROW_HEIGHT = 28
const SPARE_ROWS = 6

interface LongListProps<Row> {
  kind: 'listbox' | 'tree'
  label: string
  rows: Row[]
  selected: Row | undefined
  /** The row's class, its ARIA attributes and its content. */
  draw(row: Row, index: number): HTMLAttributes<HTMLDivElement> & { children: ComponentChildren }
  onSelect(row: Row): void
  /** A key that the list itself has no use for. Returns whether it was taken. */
  onKey?(key: string): boolean
  /** The user has scrolled or pressed, and would lose their place if the rows moved. */
  onHold?(): void
  /** While this is true, the list stays at its top. */
  follows?: boolean
}

/** Draws only the rows in sight. It is one stop for Tab, and the arrow keys move the selection. */
export function LongList<Row extends { id: number }>(props: LongListProps<Row>) {
  const { kind, label, rows, selected, draw, onSelect, onKey, onHold, follows } = props
  const list = useRef<HTMLDivElement>(null)
  const prefix = useId()
  const [top, setTop] = useState(0)
  const [height, setHeight] = useState(0)
  const at = selected ? rows.indexOf(selected) : -1
  const inSight = Math.ceil(height / ROW_HEIGHT)

  useLayoutEffect(() => {
    const observer = new ResizeObserver(() => setHeight(list.current?.clientHeight ?? 0))
    if (list.current) observer.observe(list.current)
    return () => observer.disconnect()
  }, [])

  useLayoutEffect(() => {
    if (follows) list.current?.scrollTo(0, 0)
  }, [follows])

  useLayoutEffect(() => {
    if (selected) document.getElementById(`${prefix}-${selected.id}`)?.scrollIntoView({ block: 'nearest' })
  }, [selected, prefix])

  function onKeyDown(event: KeyboardEvent): void {
    if (event.altKey || event.ctrlKey || event.metaKey) return
    const page = Math.max(1, inSight - 1)
    const targets: Record<string, number> = {
      ArrowDown: at + 1,
      ArrowUp: at - 1,
      PageDown: at + page,
      PageUp: at - page,
      Home: 0,
      End: rows.length - 1,
    }
    const target = targets[event.key]
    const row = target === undefined ? undefined : rows[Math.max(0, Math.min(target, rows.length - 1))]
    if (row) onSelect(row)
    if (row || onKey?.(event.key)) event.preventDefault()
  }

  function onScroll(): void {
    const next = list.current?.scrollTop ?? 0
    setTop(next)
    if (next > 0) onHold?.()
  }

  const first = Math.max(0, Math.floor(top / ROW_HEIGHT) - SPARE_ROWS)
  const end = Math.ceil(top / ROW_HEIGHT) + inSight + SPARE_ROWS
  const indexes = Array.from({ length: end - first }, (_, offset) => first + offset)
  // The selected row is always there, since aria-activedescendant names it.
  if (at !== -1 && !indexes.includes(at)) indexes.push(at)

  const ofList = {
    role: kind,
    tabIndex: 0,
    'aria-label': label,
    'aria-activedescendant': at === -1 ? undefined : `${prefix}-${selected?.id}`,
    onKeyDown,
    onScroll,
    onPointerDown: onHold,
  }
  return (
    <div class="long-list" ref={list} {...ofList}>
      <div role="none" style={{ height: `${rows.length * ROW_HEIGHT}px` }}>
        {indexes.map((index) => {
          const row = rows[index]
          if (!row) return null
          const ofRow = {
            role: kind === 'tree' ? 'treeitem' : 'option',
            'aria-selected': index === at,
            onClick: () => onSelect(row),
          } as const
          const style = { top: `${index * ROW_HEIGHT}px`, height: `${ROW_HEIGHT}px` }
          return <div key={row.id} id={`${prefix}-${row.id}`} style={style} {...ofRow} {...draw(row, index)} />
        })}
      </div>
    </div>
  )
}
