import { clip } from '../../observe/events/describe.ts'
import type { EventClient } from '../../observe/events/types.ts'
import { printable } from '../../runtime/text/printable.ts'
import { info } from '../data/contact.ts'

/** Enough for any cell. A topic may have 65,535 characters, and laying those out in every row would be slow. */
const IN_A_CELL = 300
export const IN_DETAIL = 4096

const escapeBlanks = (blanks: string): string =>
  blanks.replace(/\s/g, (blank) => `\\u${blank.charCodeAt(0).toString(16).padStart(4, '0')}`)

/** Blanks at either end cannot be seen, and yet make another topic or id. They come as escapes. */
function splitEnds(text: string): [start: string, middle: string, end: string] {
  const rest = text.trimStart()
  const middle = rest.trimEnd()
  return [escapeBlanks(text.slice(0, text.length - rest.length)), middle, escapeBlanks(rest.slice(middle.length))]
}

/** For an attribute, such as a label or a tooltip. */
export const plain = (text: string): string => printable(splitEnds(clip(text, IN_A_CELL)).join(''))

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
  const text = clip(value, most)
  const [start, middle, end] = lines ? ['', text, ''] : splitEnds(text)
  return (
    <bdi dir="ltr">
      {start && <span class="escape">{start}</span>}
      {marked(middle, lines)}
      {end && <span class="escape">{end}</span>}
    </bdi>
  )
}

export const Code = ({ value }: { value: string }) => (
  <code>
    <Text value={value} most={IN_DETAIL} />
  </code>
)

export const ClientId = ({ id }: { id: string }) => (id === '' ? <i class="faint">no id</i> : <Text value={id} />)

export const Optional = ({ value }: { value?: string }) =>
  value === undefined ? <span class="faint">–</span> : <Text value={value} />

/** In a tenant's own console, its name would stand before every client. */
export const ClientName = ({ client: { id, tenant } }: { client: Pick<EventClient, 'id' | 'tenant'> }) => (
  <>
    {tenant !== undefined && tenant !== info.value?.caller.tenant && (
      <span class="tenant">
        <Text value={tenant} />{' '}
      </span>
    )}
    <ClientId id={id} />
  </>
)
