import { clip } from '../../../inspect/describe.ts'
import type { EventClient } from '../../../inspect/events.ts'
import { printable } from '../../../text/printable.ts'

/** Enough for any cell. A topic may have 65,535 characters, and laying those out in every row would be slow. */
const IN_A_CELL = 300
export const IN_DETAIL = 4096

/** For an attribute, such as a label or a tooltip. */
export const plain = (text: string): string => printable(clip(text, IN_A_CELL))

/** Marks each escape, so that it differs from the same six characters typed out. */
function marked(text: string, keepsLines: boolean) {
  if (printable(text) === text) return text
  return text.split(/([\p{C}\p{Zl}\p{Zp}]+)/u).map((part) => {
    const shown = keepsLines ? part.replace(/[^\n\t]+/g, printable) : printable(part)
    return shown === part ? part : <span class="escape">{shown}</span>
  })
}

/** Text that a device may have written: cut short, with nothing invisible, and unable to reorder what is around it. */
export function Text({ value, most = IN_A_CELL, lines = false }: { value: string; most?: number; lines?: boolean }) {
  return <bdi dir="ltr">{marked(clip(value, most), lines)}</bdi>
}

export const Code = ({ value }: { value: string }) => (
  <code>
    <Text value={value} most={IN_DETAIL} />
  </code>
)

export const ClientId = ({ id }: { id: string }) => (id === '' ? <i class="faint">no id</i> : <Text value={id} />)

export const ClientName = ({ client: { id, tenant } }: { client: Pick<EventClient, 'id' | 'tenant'> }) => (
  <>
    {tenant !== undefined && (
      <span class="tenant">
        <Text value={tenant} />{' '}
      </span>
    )}
    <ClientId id={id} />
  </>
)
