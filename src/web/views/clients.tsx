import type { ClientPage, ClientSummary } from '../../admin/api-types.ts'
import { versionName } from '../../observe/events/describe.ts'
import { formatAge, formatSize } from '../../runtime/text/quantities.ts'
import { stats, useCaller } from '../data/contact.ts'
import { formatAddress, formatCount } from '../data/format.ts'
import { linkTo, type Parameters, queryOf } from '../data/route.ts'
import { useStore } from '../data/store.ts'
import { usePoll } from '../data/use-poll.ts'
import { Empty, Filter, Tag, TenantFilter } from '../parts/controls.tsx'
import { type Column, pagingOf, Table, TableFooter } from '../parts/table.tsx'
import { ClientId, Optional } from '../parts/text.tsx'
import { ClientPane } from './client-pane.tsx'

const COLUMNS: Column<ClientSummary, number>[] = [
  {
    label: 'Client',
    sort: 'id',
    class: 'name',
    cell: ({ id, state }) => (
      <button type="button" class="row-opener mono">
        <ClientId id={id} /> {state === 'connecting' && <Tag>connecting</Tag>}
      </button>
    ),
  },
  { label: 'Tenant', sort: 'tenant', class: 'short mono', cell: ({ tenant }) => <Optional value={tenant} /> },
  {
    label: 'Username',
    sort: 'username',
    class: 'name minor mono',
    cell: ({ username }) => <Optional value={username} />,
  },
  { label: 'Address', sort: 'address', class: 'address least mono', cell: formatAddress },
  { label: 'MQTT', class: 'tiny least', cell: ({ version }) => versionName(version) },
  {
    label: 'Filters',
    sort: 'subscriptions',
    class: 'number minor',
    cell: ({ subscriptionCount }) => formatCount(subscriptionCount),
  },
  {
    label: 'Messages',
    sort: 'messages',
    class: 'number',
    cell: ({ messages }) => formatCount(messages.up + messages.down),
  },
  { label: 'Bytes', sort: 'bytes', class: 'number least', cell: ({ bytes }) => formatSize(bytes.up + bytes.down) },
  {
    label: 'Refusals',
    sort: 'refusals',
    class: 'number',
    cell: ({ refusals }) => <span class={refusals > 0 ? 'bad' : 'faint'}>{formatCount(refusals)}</span>,
  },
  {
    label: 'Connected',
    sort: 'connectedAt',
    class: 'number minor',
    cell: ({ connectedAt }, now) => formatAge(now - connectedAt),
  },
  {
    label: 'Last heard',
    sort: 'lastActivity',
    class: 'number least',
    cell: ({ lastActivity }, now) => (now - lastActivity < 3000 ? 'now' : `${formatAge(now - lastActivity)} ago`),
  },
]

export function Clients({ parameters }: { parameters: Parameters }) {
  const { search, tenant, open } = parameters
  const paging = pagingOf(parameters, COLUMNS, 'id')
  const polled = usePoll<ClientPage>(`clients${queryOf({ search, tenant, ...paging })}`, 2000)
  const { answer, refresh } = polled
  const now = useStore(stats)?.time ?? Date.now()
  const isOwn = useCaller().tenant !== undefined

  return (
    <>
      <div class="toolbar">
        <Filter
          name="search"
          label="Search"
          hint={`id, username${isOwn ? '' : ', tenant'} or address`}
          value={search}
          wide
        />
        <TenantFilter value={tenant} />
      </div>
      <div class="split">
        <div class="list scrolls">
          <Table
            label="Clients"
            columns={COLUMNS.filter(({ sort }) => !isOwn || sort !== 'tenant')}
            rows={answer?.clients}
            keyOf={({ connection }) => connection}
            context={now}
            paging={paging}
            opens={{ current: open }}
          />
          {answer?.total === 0 &&
            (search || tenant ? (
              <Empty title="No client matches">
                Only clients that are connected now are listed.{' '}
                <a href={linkTo('devices', { search, tenant })}>Devices</a> has those that have left.
              </Empty>
            ) : (
              <Empty title="No client is connected">
                If one is trying to, <a href="#/traffic">Traffic</a> shows how far it gets.
              </Empty>
            ))}
        </div>
        {open && <ClientPane key={open} connection={open} now={now} onKicked={refresh} />}
      </div>
      <TableFooter polled={polled} shown={answer?.clients.length} paging={paging} />
    </>
  )
}
