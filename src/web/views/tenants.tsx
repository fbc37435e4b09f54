import { useState } from 'preact/hooks'
import type { BanResult, TenantPage, TenantSummary } from '../../admin/api-types.ts'
import { formatSize } from '../../runtime/text/quantities.ts'
import { useCaller } from '../data/contact.ts'
import { formatByteRate, formatCount, formatRate } from '../data/format.ts'
import type { Sample } from '../data/rates.ts'
import { linkTo, type Parameters, queryOf, refine } from '../data/route.ts'
import { useTenantSamples } from '../data/tenant-samples.ts'
import { usePoll } from '../data/use-poll.ts'
import { Empty, Filter } from '../parts/controls.tsx'
import { Pane } from '../parts/pane.tsx'
import { type Column, pagingOf, Table, TableFooter } from '../parts/table.tsx'
import { Optional, Text } from '../parts/text.tsx'
import { UsageMeter } from '../parts/usage-meter.tsx'
import { BanDialog, BanNotice } from './ban-dialog.tsx'
import { TenantUsage } from './tenant-usage.tsx'

const COLUMNS: Column<TenantSummary, (tenant: string) => Sample[]>[] = [
  {
    label: 'Tenant',
    sort: 'tenant',
    class: 'name',
    cell: ({ tenant }) => (
      <button type="button" class="row-opener mono">
        <Text value={tenant} />
      </button>
    ),
  },
  { label: 'Plan', class: 'short minor mono', cell: ({ plan }) => <Optional value={plan} /> },
  {
    label: 'Connections',
    sort: 'connections',
    class: 'number metered',
    cell: ({ connections, limits }) => (
      <UsageMeter label="Connections" used={connections} limit={limits.connections} format={formatCount} />
    ),
  },
  {
    label: 'Published a second',
    class: 'number metered minor',
    cell: ({ tenant, limits }, samplesOf) => (
      <UsageMeter
        label="Messages"
        used={samplesOf(tenant)[0]?.messagesUp}
        limit={limits.messagesPerSecond}
        format={formatRate}
      />
    ),
  },
  {
    label: 'Throughput',
    class: 'number metered least',
    cell: ({ tenant, limits }, samplesOf) => (
      <UsageMeter
        label="Bytes"
        used={samplesOf(tenant)[0]?.bytesUp}
        limit={limits.bytesPerSecond}
        format={formatByteRate}
      />
    ),
  },
  {
    label: 'Messages',
    sort: 'messages',
    class: 'number',
    cell: ({ messages }) => formatCount(messages.up + messages.down),
  },
  { label: 'Bytes', sort: 'bytes', class: 'number minor', cell: ({ bytes }) => formatSize(bytes.up + bytes.down) },
  {
    label: 'Refusals',
    sort: 'refusals',
    class: 'number',
    cell: ({ refusals }) => <span class={refusals > 0 ? 'bad' : 'faint'}>{formatCount(refusals)}</span>,
  },
]

function TenantPane({ tenant }: { tenant: string }) {
  const [ban, setBan] = useState<'asking' | BanResult>()
  const isOperator = useCaller().role === 'operator'
  const title = (
    <span class="mono">
      <Text value={tenant} />
    </span>
  )
  return (
    <Pane label="Tenant" title={title} takesFocus onClose={() => refine({ open: undefined })}>
      {typeof ban === 'object' && <BanNotice ban={ban} />}
      <div class="buttons">
        <a href={linkTo('clients', { tenant })}>Clients</a>
        <a href={linkTo('traffic', { tenant })}>Traffic</a>
        <a href={linkTo('refusals', { tenant })}>Refusals</a>
        {isOperator && (
          <button type="button" class="risky" onClick={() => setBan('asking')}>
            Ban…
          </button>
        )}
      </div>
      <TenantUsage tenant={tenant} />
      {ban === 'asking' && <BanDialog keys={{ tenant }} onClose={setBan} />}
    </Pane>
  )
}

function AllTenants({ parameters }: { parameters: Parameters }) {
  const { search, open } = parameters
  const paging = pagingOf(parameters, COLUMNS, 'tenant')
  const polled = usePoll<TenantPage>(`tenants${queryOf({ search, ...paging })}`, 2000)
  const { answer } = polled
  const samplesOf = useTenantSamples(answer, 1)
  return (
    <>
      <div class="toolbar">
        <Filter name="search" label="Search" hint="a tenant’s name" value={search} wide />
      </div>
      <div class="split">
        <div class="list scrolls">
          <Table
            label="Tenants"
            columns={COLUMNS}
            rows={answer?.tenants}
            keyOf={({ tenant }) => tenant}
            context={samplesOf}
            paging={paging}
            opens={{ current: open }}
          />
          {answer?.total === 0 && (
            <Empty title={search ? 'No tenant matches' : 'No tenant yet'}>
              A tenant is listed once one of its clients has connected.
            </Empty>
          )}
        </div>
        {open && <TenantPane key={open} tenant={open} />}
      </div>
      <TableFooter polled={polled} shown={answer?.tenants.length} paging={paging}>
        <span>Messages, bytes and refusals count from the proxy’s start</span>
      </TableFooter>
    </>
  )
}

export function Tenants({ parameters }: { parameters: Parameters }) {
  const { tenant } = useCaller()
  return tenant === undefined ? <AllTenants parameters={parameters} /> : <TenantUsage tenant={tenant} withMeters />
}
