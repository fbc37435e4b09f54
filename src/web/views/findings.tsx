import { useState } from 'preact/hooks'
import type { Finding, Findings } from '../../admin/api-types.ts'
import { counted } from '../../runtime/text/quantities.ts'
import { formatMoment, sentence } from '../data/format.ts'
import { timelineLink } from '../data/route.ts'
import { usePoll } from '../data/use-poll.ts'
import { Tag } from '../parts/controls.tsx'
import { Icon } from '../parts/icon.tsx'
import { ClientName, IN_DETAIL, Text } from '../parts/text.tsx'

/** The doctor reads all of history for each answer. */
export const FINDINGS_EVERY_MS = 10_000
const AT_FIRST = 6
const MORE = 50

/** `isOwn`: it stands on its device's timeline. */
export function FindingItem({ finding, isOwn }: { finding: Finding; isOwn?: boolean }) {
  const { code, clientId: id, tenant, summary, evidence, advice, lastSeen } = finding
  return (
    <details class="finding">
      <summary>
        <Icon name="next" />
        <span>
          <Tag tone="warn">
            <Text value={code} />
          </Tag>
        </span>
        {!isOwn && (
          <span class="mono cut">
            <ClientName client={{ id, tenant }} />
          </span>
        )}
        <span class="words">
          <Text value={summary} />
        </span>
      </summary>
      <div>
        <ul class="soft">
          {evidence.map((fact) => (
            <li>
              <Text value={fact} most={IN_DETAIL} />
            </li>
          ))}
        </ul>
        <p>
          <b>What to do: </b>
          <Text value={advice} most={IN_DETAIL} />
        </p>
        <p class="faint">
          Last seen at {formatMoment(lastSeen)}.{' '}
          {!isOwn && <a href={timelineLink({ id, tenant })}>Open its timeline</a>}
        </p>
      </div>
    </details>
  )
}

export function FindingsCard() {
  const { answer, failure } = usePoll<Findings>('findings', FINDINGS_EVERY_MS)
  const [most, setMost] = useState(AT_FIRST)
  const findings = answer?.findings ?? []
  return (
    <section class="card findings" aria-label="Findings">
      <header>
        <h2>Findings</h2>
        {findings.length > 0 && <span class="warn">{counted(findings.length, 'problem')}</span>}
      </header>
      {failure && (
        <p class="bad">
          <Text value={sentence(failure.message)} />
        </p>
      )}
      {!answer && !failure && <p class="faint">Reading the history…</p>}
      {answer && findings.length === 0 && <p class="state live">Nothing looks wrong in the recent past.</p>}
      {findings.slice(0, most).map((finding) => (
        <FindingItem key={JSON.stringify([finding.tenant, finding.clientId, finding.code])} finding={finding} />
      ))}
      {findings.length > most && (
        <button type="button" class="quiet more" onClick={() => setMost(most + MORE)}>
          Show {Math.min(MORE, findings.length - most)} more
        </button>
      )}
      {answer?.notes.map((note) => (
        <p class="faint">
          <Text value={note} most={IN_DETAIL} />
        </p>
      ))}
    </section>
  )
}
