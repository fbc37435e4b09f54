import type { ComponentChildren } from 'preact'
import { useEffect } from 'preact/hooks'
import type { ClientPage, ClientSort, ClientSummary } from '../../admin/api-types.ts'
import { versionName } from '../../observe/events/describe.ts'
import { formatAge, formatSize } from '../../runtime/text/quantities.ts'
import { stats } from '../data/contact.ts'
import { formatAddress, formatCount, sentence } from '../data/format.ts'
import { type Parameters, queryOf, refine } from '../data/route.ts'
import { useStore } from '../data/store.ts'
import { usePoll } from '../data/use-poll.ts'
import { Empty, Filter, Tag } from '../parts/controls.tsx'
import { Icon } from '../parts/icon.tsx'
import { ClientId, Text } from '../parts/text.tsx'
import { ClientPane } from './client-pane.tsx'

const PAGE_SIZE = 50

interface Column {
  label: string
  sort?: ClientSort
  /** `minor` and `least` columns give way where there is little room. */
  class: string
  cell(client: ClientSummary, now: number): ComponentChildren
}

const optional = (text?: string) => (text === undefined ? <span class="faint">–</span> : <Text value={text} />)

const COLUMNS: Column[] = [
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
  { label: 'Tenant', sort: 'tenant', class: 'short mono', cell: ({ tenant }) => optional(tenant) },
  { label: 'Username', sort: 'username', class: 'name minor mono', cell: ({ username }) => optional(username) },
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

function Heading({ column, sort, isDescending }: { column: Column; sort: string; isDescending: boolean }) {
  const isSorted = column.sort === sort
  const turnsDescending = isSorted ? !isDescending : column.class.includes('number')
  const resort = (): void => refine({ sort: column.sort, order: turnsDescending ? 'desc' : undefined, page: undefined })
  return (
    <th scope="col" class={column.class} aria-sort={isSorted ? (isDescending ? 'descending' : 'ascending') : undefined}>
      {column.sort ? (
        <button type="button" onClick={resort}>
          {column.label}
          {isSorted && <Icon name={isDescending ? 'down' : 'up'} />}
        </button>
      ) : (
        column.label
      )}
    </th>
  )
}

export function Clients({ parameters }: { parameters: Parameters }) {
  const { search, tenant, open } = parameters
  const sort = COLUMNS.find((column) => column.sort && column.sort === parameters.sort)?.sort ?? 'id'
  const order = parameters.order === 'desc' ? 'desc' : 'asc'
  const page = /^[1-9]\d{0,5}$/.test(parameters.page ?? '') ? Number(parameters.page) : 1
  const query = queryOf({ search, tenant, sort, order, offset: (page - 1) * PAGE_SIZE, limit: PAGE_SIZE })
  const { answer, failure, refresh } = usePoll<ClientPage>(`clients${query}`, 2000)
  const now = useStore(stats)?.time ?? Date.now()
  const pages = Math.max(1, Math.ceil((answer?.total ?? 0) / PAGE_SIZE))
  const turnTo = (next: number): void => refine({ page: String(Math.max(1, Math.min(next, pages))) })

  // The last page goes when its clients do.
  useEffect(() => {
    if (answer && page > pages) turnTo(pages)
  }, [answer])

  return (
    <>
      <div class="toolbar">
        <Filter name="search" label="Search" hint="id, username, tenant or address" value={search} wide />
        <Filter name="tenant" label="Tenant" hint="any" value={tenant} />
      </div>
      <div class="split">
        <div class="list scrolls">
          <table aria-label="Clients">
            <thead>
              <tr>
                {COLUMNS.map((column) => (
                  <Heading key={column.label} column={column} sort={sort} isDescending={order === 'desc'} />
                ))}
              </tr>
            </thead>
            <tbody>
              {answer?.clients.map((client) => (
                <tr
                  key={client.connection}
                  aria-current={client.connection === open}
                  onClick={() => refine({ open: client.connection })}
                >
                  {COLUMNS.map((column) => (
                    <td key={column.label} class={column.class}>
                      {column.cell(client, now)}
                    </td>
                  ))}
                </tr>
              ))}
            </tbody>
          </table>
          {answer?.total === 0 &&
            (search || tenant ? (
              <Empty title="No client matches">Only clients that are connected now are listed.</Empty>
            ) : (
              <Empty title="No client is connected">
                If one is trying to, <a href="#/traffic">Traffic</a> shows how far it gets.
              </Empty>
            ))}
        </div>
        {open && <ClientPane key={open} connection={open} now={now} onKicked={refresh} />}
      </div>
      <footer class="footer">
        {answer && answer.clients.length > 0 && (
          <span>
            {formatCount(answer.offset + 1)}–{formatCount(answer.offset + answer.clients.length)} of{' '}
            {formatCount(answer.total)}
          </span>
        )}
        {failure && (
          <span class="bad">
            <Text value={`This list is not current. ${sentence(failure.message)}`} />
          </span>
        )}
        {pages > 1 && (
          <nav class="actions" aria-label="Pages">
            <button type="button" class="quiet" aria-disabled={page <= 1} onClick={() => turnTo(page - 1)}>
              <Icon name="previous" /> Previous
            </button>
            <button type="button" class="quiet" aria-disabled={page >= pages} onClick={() => turnTo(page + 1)}>
              Next <Icon name="next" />
            </button>
          </nav>
        )}
      </footer>
    </>
  )
}
