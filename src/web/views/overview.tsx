import type { ClientPage, ClientSort, ClientSummary } from '../../admin/api-types.ts'
import { counted, formatSize } from '../../runtime/text/quantities.ts'
import { samples, stats, useCaller } from '../data/contact.ts'
import { formatByteRate, formatCompact, formatCount, formatRate } from '../data/format.ts'
import { linkTo, type Parameters, queryOf, refine } from '../data/route.ts'
import { useStore } from '../data/store.ts'
import { usePoll } from '../data/use-poll.ts'
import { Chart, type Series } from '../parts/chart.tsx'
import { Choice } from '../parts/controls.tsx'
import { ClientName } from '../parts/text.tsx'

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

interface RankingProps {
  title: string
  sort: ClientSort
  colour: string
  amountOf(client: ClientSummary): number
  none: string
}

function Ranking({ title, sort, colour, amountOf, none }: RankingProps) {
  const { answer } = usePoll<ClientPage>(`clients${queryOf({ sort, order: 'desc', limit: 7 })}`, 5000)
  const clients = answer?.clients.filter((client) => amountOf(client) > 0) ?? []
  const most = Math.max(...clients.map(amountOf))
  return (
    <section class="card ranking" aria-label={title}>
      <header>
        <h2>{title}</h2>
        <a href={linkTo('clients', { sort, order: 'desc' })}>All clients</a>
      </header>
      {answer && clients.length === 0 && <p class="faint">{none}</p>}
      <ol>
        {clients.map((client) => (
          <li key={client.connection}>
            <a class="mono cut" href={linkTo('clients', { open: client.connection })}>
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
  const shared = { samples: useStore(samples), seconds: 60 * minutes, format: formatRate, formatTick: formatCompact }
  return (
    <div class="overview">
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
          none="No connected client has sent or received a message."
        />
        <Ranking
          title="Most refusals"
          sort="refusals"
          colour="bad"
          amountOf={({ refusals }) => refusals}
          none="No connected client has been refused anything."
        />
      </div>
    </div>
  )
}
