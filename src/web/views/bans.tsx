import { useState } from 'preact/hooks'
import type { BanPage, BanResult, BanSummary } from '../../admin/api-types.ts'
import { BAN_KINDS, describeBanned } from '../../admin/describe-ban.ts'
import { counted, formatAge } from '../../runtime/text/quantities.ts'
import { asFailure, ask } from '../data/api.ts'
import { stats, useCaller } from '../data/contact.ts'
import { formatDate, sentence } from '../data/format.ts'
import { type Parameters, queryOf } from '../data/route.ts'
import { useStore } from '../data/store.ts'
import { usePoll } from '../data/use-poll.ts'
import { Empty, Filter, Tag, TenantFilter } from '../parts/controls.tsx'
import { type Column, pagingOf, Table, TableFooter } from '../parts/table.tsx'
import { Optional, plain, Text } from '../parts/text.tsx'
import { BanDialog } from './ban-dialog.tsx'

interface Context {
  now: number
  lift(ban: BanSummary): void
}

function Author({ ban: { kind, by } }: { ban: BanSummary }) {
  const isOwn = useCaller().tenant !== undefined
  if (kind !== 'ban') return <Tag tone="warn">{kind === 'flapping' ? 'flapping' : 'failed logins'}</Tag>
  return by === undefined && isOwn ? <Tag>the service’s operator</Tag> : <Optional value={by} />
}

const COLUMNS: Column<BanSummary, Context>[] = [
  { label: 'Client', class: 'name mono', cell: ({ clientId }) => <Optional value={clientId} /> },
  { label: 'Username', class: 'name mono', cell: ({ username }) => <Optional value={username} /> },
  { label: 'Tenant', class: 'short mono', cell: ({ tenant }) => <Optional value={tenant} /> },
  { label: 'Address', class: 'name mono', cell: ({ address }) => <Optional value={address} /> },
  { label: 'Set by', class: 'who minor', cell: (ban) => <Author ban={ban} /> },
  { label: 'Reason', class: 'name minor', cell: ({ reason }) => <Optional value={reason} /> },
  { label: 'Since', class: 'address least', cell: ({ createdAt }) => formatDate(createdAt) },
  {
    label: 'Ends',
    class: 'short',
    cell: ({ expiresAt }, { now }) =>
      expiresAt === undefined ? 'never' : <span title={formatDate(expiresAt)}>in {formatAge(expiresAt - now)}</span>,
  },
  {
    label: 'Action',
    class: 'tiny number',
    cell: (ban, { lift }) =>
      ban.liftable && (
        <button type="button" class="row-opener link" title={plain(describeBanned(ban))} onClick={() => lift(ban)}>
          Lift
        </button>
      ),
  },
]

export function Bans({ parameters }: { parameters: Parameters }) {
  const { search, tenant } = parameters
  const caller = useCaller()
  const isOperator = caller.role === 'operator'
  const paging = { ...pagingOf(parameters, COLUMNS), order: 'desc' }
  const polled = usePoll<BanPage>(`bans${queryOf({ search, tenant, ...paging })}`, 3000)
  const { answer, refresh } = polled
  const now = useStore(stats)?.time ?? Date.now()
  const [isAsking, setAsking] = useState(false)
  const [outcome, setOutcome] = useState<{ text: string; failed?: boolean }>()
  const hidden = [!isOperator && 'Action', caller.tenant !== undefined && 'Tenant']

  async function lift(ban: BanSummary): Promise<void> {
    try {
      await ask(`bans/${encodeURIComponent(ban.id)}`, undefined, 'DELETE')
      setOutcome({ text: `Lifted the ${BAN_KINDS[ban.kind]} on ${describeBanned(ban)}.` })
    } catch (error) {
      setOutcome({ text: sentence(asFailure(error).message), failed: true })
    }
    refresh()
  }

  function onDialogClose(ban: BanResult | undefined): void {
    setAsking(false)
    if (!ban) return
    setOutcome({ text: `Banned ${describeBanned(ban)}, and disconnected ${counted(ban.disconnected, 'client')}.` })
    refresh()
  }

  return (
    <>
      <div class="toolbar">
        <Filter name="search" label="Search" hint="client, username, address or reason" value={search} wide />
        <TenantFilter value={tenant} />
        {isOperator && (
          <div class="actions">
            <button type="button" class="risky" onClick={() => setAsking(true)}>
              Ban…
            </button>
          </div>
        )}
      </div>
      <div class="split">
        <div class="list scrolls">
          <Table
            label="Bans"
            columns={COLUMNS.filter(({ label }) => !hidden.includes(label))}
            rows={answer?.bans}
            keyOf={({ id }) => id}
            context={{ now, lift }}
            paging={paging}
          />
          {answer?.total === 0 && (
            <Empty title={search || tenant ? 'No ban matches' : 'Nobody is banned'}>
              Bans are listed here while they last, and so are the blocks that limits on logins set.
            </Empty>
          )}
        </div>
      </div>
      <TableFooter polled={polled} shown={answer?.bans.length} paging={paging}>
        <span role="status" class={outcome?.failed ? 'bad' : undefined}>
          {outcome && <Text value={outcome.text} />}
        </span>
      </TableFooter>
      {isAsking && <BanDialog keys={{}} onClose={onDialogClose} />}
    </>
  )
}
