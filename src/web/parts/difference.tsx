import { useMemo } from 'preact/hooks'
import { counted } from '../../runtime/text/quantities.ts'
import { useCaller } from '../data/contact.ts'
import { type Change, type Content, difference, numberOf } from '../data/fields.ts'
import { formatNumber } from '../data/format.ts'
import { Text } from './text.tsx'

const MOST_CHANGES = 50
/** How many characters that are the same in both stand on each side of a change. */
const CONTEXT = 60

function stepOf({ before = '', after = '' }: Change): string | undefined {
  const [was, is] = [numberOf(before), numberOf(after)]
  if (was === undefined || is === undefined || /^[tf]/.test(after)) return undefined
  if (was === is || Math.max(Math.abs(was), Math.abs(is)) > Number.MAX_SAFE_INTEGER) return undefined
  return `${is > was ? '+' : ''}${formatNumber(is - was)}`
}

const Replaced = ({ before, after }: { before?: string; after?: string }) => (
  <>
    {before && (
      <del>
        <Text value={before} lines />
      </del>
    )}
    {after && (
      <ins>
        <Text value={after} lines />
      </ins>
    )}
  </>
)

export function DifferenceView({ before, after }: { before: Content; after: Content }) {
  const found = useMemo(() => difference(before, after), [before, after])
  if (useCaller().role === 'viewer') return null
  const isCut = [before, after].some(({ payloadSize, decoded }) => payloadSize !== undefined && !decoded)
  return (
    <section aria-label="Changes">
      <h3>Changes from the previous message</h3>
      {found.kind === 'same' && <p class="faint">None.</p>}
      {found.kind === 'text' && (
        <pre class="payload changes">
          <Text value={found.start.length > CONTEXT ? `…${found.start.slice(-CONTEXT)}` : found.start} lines />
          <Replaced before={found.before} after={found.after} />
          <Text value={found.end} most={CONTEXT} lines />
        </pre>
      )}
      {found.kind === 'fields' && (
        <ul class="changes mono">
          {found.changes.slice(0, MOST_CHANGES).map((change) => (
            <li key={change.path}>
              <Text value={change.path} />
              <span class="values">
                <Replaced before={change.before} after={change.after} />
              </span>
              <span class="faint">{stepOf(change)}</span>
            </li>
          ))}
        </ul>
      )}
      {found.kind === 'fields' && found.changes.length > MOST_CHANGES && (
        <p class="faint">And {counted(found.changes.length - MOST_CHANGES, 'more change')}.</p>
      )}
      {isCut && <p class="faint">Only the beginnings were kept, and compared.</p>}
    </section>
  )
}
