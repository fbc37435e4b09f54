import type { ComponentChildren } from 'preact'
import { useLayoutEffect, useRef } from 'preact/hooks'
import { Icon } from './icon.tsx'

interface PaneProps {
  label: string
  title: ComponentChildren
  /** For a pane that opens from a table, from where it would be many presses of Tab away. */
  takesFocus?: boolean
  onClose(): void
  children: ComponentChildren
}

/** The detail beside a list. Escape closes it, and the focus goes back to where it was. */
export function Pane({ label, title, takesFocus, onClose, children }: PaneProps) {
  const pane = useRef<HTMLElement>(null)
  const opener = useRef<Element | null>(null)

  function close(): void {
    if (opener.current instanceof HTMLElement) opener.current.focus()
    onClose()
  }

  useLayoutEffect(() => {
    opener.current = document.activeElement
    if (takesFocus) pane.current?.focus()
  }, [takesFocus])

  useLayoutEffect(() => {
    function onKey({ key }: KeyboardEvent): void {
      if (key === 'Escape' && !document.querySelector('dialog[open]')) close()
    }
    addEventListener('keydown', onKey)
    return () => removeEventListener('keydown', onKey)
  })

  return (
    <aside class="pane" aria-label={label} tabIndex={-1} ref={pane}>
      <header>
        <h2>{title}</h2>
        <button type="button" class="quiet square" aria-label="Close" title="Close (Esc)" onClick={close}>
          <Icon name="close" />
        </button>
      </header>
      <div class="pane-body">{children}</div>
    </aside>
  )
}

export const Section = ({ title, children }: { title: string; children: ComponentChildren }) => (
  <section>
    <h3>{title}</h3>
    {children}
  </section>
)
