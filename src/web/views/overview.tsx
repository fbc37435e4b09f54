import type {
  ClientPage,
  ClientSort,
  ClientSummary,
  DevicePage,
  DeviceSort,
  DeviceSummary,
} from '../../admin/api-types.ts'
import { counted, formatSize } from '../../runtime/text/quantities.ts'
import { samples, stats, useCaller, useHasHistory } from '../data/contact.ts'
import { formatByteRate, formatCompact, formatCount, formatRate } from '../data/format.ts'
import { linkTo, type Parameters, queryOf, refine, timelineLink } from '../data/route.ts'
import { useStore } from '../data/store.ts'
import { usePoll } from '../data/use-poll.ts'
import { Chart, type Series } from '../parts/chart.tsx'
import { Choice, NO_HISTORY } from '../parts/controls.tsx'
import { ClientName } from '../parts/text.tsx'
import { keyOfDevice } from './devices.tsx'
import { FindingsCard } from './findings.tsx'
import { RecentEnds } from './recent-ends.tsx'

const MESSAGES: Series[] = [
  { measure: 'messagesUp', label: 'Published', colour: 'up' },
  { measure: 'messagesDown', label: 'Delivered', colour: 'down' },
]
const BYTES: Series[] = [
  { measure: 'bytesUp', label: 'From devices', colour: 'up' },
  { measure: 'bytesDown', label: 'From the broker', colour: 'down' },
]
const REFUSALS: Series[] = [
  { measure: 'shadowDenied', label: 'In shadow', colour: 'warn' },
  { measure: 'denied', label: 'Refused', colour: 'bad' },
]
const CONNECTIONS: Series[] = [
  { measure: 'connections', label: 'Open', colour: 'other' },
  { measure: 'connects', label: 'New a second', colour: 'up' },
]
// A tenant's counters have no refusals in shadow, and no new connections.
const OWN_REFUSALS = REFUSALS.slice(1)
const OWN_CONNECTIONS = CONNECTIONS.slice(0, 1)
const SPANS = [1, 5, 15]

type Ranked = ClientSummary | DeviceSummary

interface RankingProps {
  title: string
  sort: ClientSort & DeviceSort
  colour: string
  amountOf(client: Ranked): number
  none: string
}

/** Of devices where there is history, so that one which keeps reconnecting is counted as one. */
function Ranking({ title, sort, colour, amountOf, none }: RankingProps) {
  const list = useHasHistory() ? 'devices' : 'clients'
  const { answer } = usePoll<ClientPage | DevicePage>(`${list}${queryOf({ sort, order: 'desc', limit: 7 })}`, 5000)
  const all: Ranked[] = (answer && ('devices' in answer ? answer.devices : answer.clients)) ?? []
  const clients = all.filter((client) => amountOf(client) > 0)
  const most = Math.max(...clients.map(amountOf))
  return (
    <section class="card ranking" aria-label={title}>
      <header>
        <h2>{title}</h2>
        <a href={linkTo(list, { sort, order: 'desc' })}>All {list}</a>
      </header>
      {answer && clients.length === 0 && <p class="faint">{none}</p>}
      <ol>
        {clients.map((client) => (
          <li key={'connection' in client ? client.connection : keyOfDevice(client)}>
            <a class="mono cut" href={timelineLink(client)}>
              <ClientName client={client} />
            </a>
            <span class="bar" style={{ width: `${(100 * amountOf(client)) / most}%`, color: `var(--${colour})` }} />
            <span class="number">{formatCount(amountOf(client))}</span>
          </li>
        ))}
      </ol>
    </section>
  )
}

export function Overview({ parameters }: { parameters: Parameters }) {
  const minutes = SPANS.find((span) => String(span) === parameters.minutes) ?? 1
  const totals = useStore(stats)
  const isOwn = useCaller().tenant !== undefined
  const hasHistory = useHasHistory()
  const shared = { samples: useStore(samples), seconds: 60 * minutes, format: formatRate, formatTick: formatCompact }
  return (
    <div class="overview">
      {hasHistory ? (
        <div class="past">
          <FindingsCard />
          <RecentEnds />
        </div>
      ) : (
        <p class="callout soft">
          {NO_HISTORY} There are no findings, and views show only what happens while you watch.
        </p>
      )}
      <header>
        {totals && (
          <p>
            Since the proxy started:{' '}
            {totals.connectionsTotal !== undefined && `${counted(totals.connectionsTotal, 'connection')}, `}
            {counted(totals.messages.up, 'message')} published, {formatCount(totals.messages.down)} delivered,{' '}
            {counted(totals.denied, 'refusal')}.
          </p>
        )}
        <Choice
          label="Time span"
          options={SPANS.map((span) => [span, `${span} min`])}
          value={minutes}
          onChange={(span) => refine({ minutes: String(span) })}
        />
      </header>
      <div class="charts">
        <Chart {...shared} title="Messages a second" series={MESSAGES} />
        <Chart {...shared} title="Throughput" series={BYTES} format={formatByteRate} formatTick={formatSize} />
        <Chart {...shared} title="Refusals a second" series={isOwn ? OWN_REFUSALS : REFUSALS} />
        <Chart {...shared} title="Connections" series={isOwn ? OWN_CONNECTIONS : CONNECTIONS} />
      </div>
      <div class="rankings">
        <Ranking
          title="Most messages"
          sort="messages"
          colour="up"
          amountOf={({ messages }) => messages.up + messages.down}
          none="No client has sent or received a message."
        />
        <Ranking
          title="Most refusals"
          sort="refusals"
          colour="bad"
          amountOf={({ refusals }) => refusals}
          none="No client has been refused anything."
        />
      </div>
    </div>
  )
}
