import { useMemo, useState } from 'preact/hooks'
import type { Payload } from '../../observe/events/types.ts'
import { formatSize } from '../../runtime/text/quantities.ts'
import { useCaller } from '../data/contact.ts'
import { bytesOf, hexDump, jsonPieces } from '../data/payload-forms.ts'
import { Choice } from './controls.tsx'
import { IN_DETAIL, Text } from './text.tsx'

type Form = 'JSON' | 'Text' | 'Hex'

export function PayloadView({ title, of }: { title: string; of: Payload }) {
  const [wish, setWish] = useState<Form>()
  const { payload, encoding, payloadSize } = of
  const { bytes, json } = useMemo(() => {
    const all = bytesOf({ payload, encoding })
    const isWhole = payloadSize === undefined && all.length <= IN_DETAIL
    return { bytes: all, json: isWhole && !encoding ? jsonPieces(payload) : undefined }
  }, [payload, encoding, payloadSize])
  const isWithheld = useCaller().role === 'viewer'
  const shown = bytes.subarray(0, IN_DETAIL)
  const size = payloadSize ?? bytes.length
  const forms: Form[] = json ? ['JSON', 'Text', 'Hex'] : ['Text', 'Hex']
  const form = wish && forms.includes(wish) ? wish : encoding ? 'Hex' : forms[0]

  return (
    <section aria-label={title}>
      <header>
        <h3>{title}</h3>
        <span class="faint">
          {!isWithheld && shown.length < size && `the first ${formatSize(shown.length)} of `}
          {size === 0 ? 'empty' : formatSize(size)}
        </span>
        {size > 0 && !isWithheld && (
          <Choice label="Show as" options={forms.map((name) => [name, name])} value={form} onChange={setWish} />
        )}
      </header>
      {size > 0 && isWithheld && <p class="faint">A viewer’s token cannot read payloads.</p>}
      {size > 0 && !isWithheld && (
        <pre class="payload">
          {form === 'Hex' && hexDump(shown)}
          {form === 'Text' && (
            <Text value={new TextDecoder('utf-8', { ignoreBOM: true }).decode(shown)} most={IN_DETAIL} lines />
          )}
          {form === 'JSON' &&
            json?.map(({ kind, text }) => (
              <span class={`json-${kind}`}>
                {kind === 'punctuation' ? text : <Text value={text} most={IN_DETAIL} />}
              </span>
            ))}
        </pre>
      )}
    </section>
  )
}
