import { useMemo, useState } from 'preact/hooks'
import { formatSize } from '../../runtime/text/quantities.ts'
import { useCaller } from '../data/contact.ts'
import type { Content } from '../data/fields.ts'
import { bytesOf, hexDump, jsonPieces } from '../data/payload-forms.ts'
import { Choice } from './controls.tsx'
import { IN_DETAIL, Text } from './text.tsx'

type Form = 'Decoded' | 'JSON' | 'Text' | 'Hex'

/** A small payload can decode to a very large value. */
const MOST_PIECES = 5000

export function PayloadView({ title, of }: { title: string; of: Content }) {
  const [wish, setWish] = useState<Form>()
  const { payload, encoding, payloadSize, decoded } = of
  const { bytes, json } = useMemo(() => {
    const all = bytesOf({ payload, encoding })
    const isWhole = payloadSize === undefined && all.length <= IN_DETAIL
    return { bytes: all, json: isWhole && !encoding ? jsonPieces(payload) : undefined }
  }, [payload, encoding, payloadSize])
  const pieces = useMemo(
    () => (decoded && 'value' in decoded ? jsonPieces(JSON.stringify(decoded.value)) : undefined),
    [decoded],
  )
  const isWithheld = useCaller().role === 'viewer'
  const shown = bytes.subarray(0, IN_DETAIL)
  const size = payloadSize ?? bytes.length
  const forms: Form[] = [...(pieces ? (['Decoded'] as const) : json ? (['JSON'] as const) : []), 'Text', 'Hex']
  const form = wish && forms.includes(wish) ? wish : encoding && !pieces ? 'Hex' : forms[0]
  const structure = (form === 'Decoded' && pieces) || (form === 'JSON' && json) || []

  return (
    <section aria-label={title}>
      <header>
        <h3>{title}</h3>
        <span class="faint">
          {pieces && <Text value={`${decoded?.format}, `} lines />}
          {!isWithheld && form !== 'Decoded' && shown.length < size && `the first ${formatSize(shown.length)} of `}
          {size === 0 ? 'empty' : formatSize(size)}
        </span>
        {size > 0 && !isWithheld && (
          <Choice label="Show as" options={forms.map((name) => [name, name])} value={form} onChange={setWish} />
        )}
      </header>
      {size > 0 && isWithheld && <p class="faint">A viewer’s token cannot read payloads.</p>}
      {decoded && 'error' in decoded && (
        <p class="warn">
          <Text value={`Not decoded as ${decoded.format}: ${decoded.error}`} />
        </p>
      )}
      {size > 0 && !isWithheld && (
        <pre class="payload">
          {form === 'Hex' && hexDump(shown)}
          {form === 'Text' && (
            <Text value={new TextDecoder('utf-8', { ignoreBOM: true }).decode(shown)} most={IN_DETAIL} lines />
          )}
          {structure.slice(0, MOST_PIECES).map(({ kind, text }) => (
            <span class={`json-${kind}`}>{kind === 'punctuation' ? text : <Text value={text} most={IN_DETAIL} />}</span>
          ))}
          {structure.length > MOST_PIECES && ' …'}
        </pre>
      )}
    </section>
  )
}
