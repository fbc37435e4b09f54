import type { DevicePage, DeviceSummary } from '../../admin/api-types.ts'
import { formatAge, formatSize } from '../../runtime/text/quantities.ts'
import { stats, useCaller, useHasHistory } from '../data/contact.ts'
import { formatCount, formatDate } from '../data/format.ts'
import { type Parameters, queryOf, refine, timelineLink } from '../data/route.ts'
import { useStore } from '../data/store.ts'
import { usePoll } from '../data/use-poll.ts'
import { Choice, Empty, Filter, NO_HISTORY, TenantFilter } from '../parts/controls.tsx'
import { type Column, pagingOf, Table, TableFooter } from '../parts/table.tsx'
import { ClientId, Optional, plain, Text } from '../parts/text.tsx'

const STATES = [
  [undefined, 'All'],
  ['true', 'Connected'],
  ['false', 'Not connected'],
] as const

/** Devices' keys are not given out, and those without an id differ by the rest. */
export const keyOfDevice = ({ id, tenant, username, address, firstSeen }: DeviceSummary): string =>
  JSON.stringify([id, tenant, firstSeen, ...(id === '' ? [username, address] : [])])

export const Ending = ({ of: { cause, reason } }: { of: { cause: string; reason: string } }) => (
  <span class={cause === 'client' ? 'faint' : cause === 'refused' ? 'bad' : 'soft'} title={plain(reason)}>
    <Text value={reason.includes(cause) ? reason : `${cause}: ${reason}`} />
  </span>
)

const badCount = (count: number) => <span class={count > 0 ? 'bad' : 'faint'}>{formatCount(count)}</span>

const COLUMNS: Column<DeviceSummary, number>[] = [
  {
    label: 'Device',
    sort: 'id',
    class: 'name',
    cell: (device) => (
      <a class={device.connected ? 'state live' : 'state'} href={timelineLink(device)}>
        <span class="mono accent">
          <ClientId id={device.id} />
        </span>
        <span class="hidden">{device.connected ? ' connected' : ' not connected'}</span>
      </a>
    ),
  },
  { label: 'Tenant', sort: 'tenant', class: 'short mono', cell: ({ tenant }) => <Optional value={tenant} /> },
  {
    label: 'Username',
    sort: 'username',
    class: 'name least mono',
    cell: ({ username }) => <Optional value={username} />,
  },
  {
    label: 'Connects',
    sort: 'connections',
    class: 'number minor',
    cell: ({ connections }) => formatCount(connections),
  },
  {
    label: 'Failed logins',
    sort: 'failedLogins',
    class: 'number minor',
    cell: ({ failedLogins }) => badCount(failedLogins),
  },
  {
    label: 'Messages',
    sort: 'messages',
    class: 'number',
    cell: ({ messages }) => formatCount(messages.up + messages.down),
  },
  { label: 'Bytes', sort: 'bytes', class: 'number least', cell: ({ bytes }) => formatSize(bytes.up + bytes.down) },
  { label: 'Refusals', sort: 'refusals', class: 'number', cell: ({ refusals }) => badCount(refusals) },
  {
    label: 'Last seen',
    sort: 'lastSeen',
    class: 'number minor',
    cell: ({ lastSeen }, now) => (
      <span title={formatDate(lastSeen)}>{now - lastSeen < 3000 ? 'now' : `${formatAge(now - lastSeen)} ago`}</span>
    ),
  },
  {
    label: 'Last connection ended',
    class: 'ending minor',
    cell: ({ lastClose }) => lastClose && <Ending of={lastClose} />,
  },
]

function DeviceList({ parameters }: { parameters: Parameters }) {
  const { search, tenant } = parameters
  const connected = STATES.find(([value]) => value === parameters.connected)?.[0]
  const paging = pagingOf(parameters, COLUMNS, 'id')
  const polled = usePoll<DevicePage>(`devices${queryOf({ search, tenant, connected, ...paging })}`, 2000)
  const { answer } = polled
  const now = useStore(stats)?.time ?? Date.now()
  const isOwn = useCaller().tenant !== undefined
  return (
    <>
      <div class="toolbar">
        <Filter name="search" label="Search" hint="id, username or address" value={search} wide />
        <TenantFilter value={tenant} />
        <Choice
          label="State"
          options={STATES}
          value={connected}
          onChange={(next) => refine({ connected: next, page: undefined })}
        />
      </div>
      <div class="split">
        <div class="list scrolls">
          <Table
            label="Devices"
            columns={COLUMNS.filter(({ sort }) => !isOwn || sort !== 'tenant')}
            rows={answer?.devices}
            keyOf={keyOfDevice}
            context={now}
            paging={paging}
          />
          {answer?.total === 0 && (
            <Empty title={search || tenant || connected ? 'No device matches' : 'No device has been seen'}>
              Each client id in history is listed once, with its counts across its connections.
            </Empty>
          )}
        </div>
      </div>
      <TableFooter polled={polled} shown={answer?.devices.length} paging={paging} />
    </>
  )
}

export const Devices = ({ parameters }: { parameters: Parameters }) =>
  useHasHistory() ? (
    <DeviceList parameters={parameters} />
  ) : (
    <Empty title="No devices are remembered">
      {NO_HISTORY} <a href="#/clients">Clients</a> lists who is connected now.
    </Empty>
  )
