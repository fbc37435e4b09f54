// What the views of the tap have in common.
import type { ComponentChildren } from 'preact'
import type { TapEvent } from '../../observe/events/types.ts'
import { counted } from '../../runtime/text/quantities.ts'
import type { Collector } from '../data/capture.ts'
import { useCaller, useHasHistory } from '../data/contact.ts'
import { sentence } from '../data/format.ts'
import { type Parameters, refine } from '../data/route.ts'
import type { Watch } from '../data/use-watch.ts'
import { Empty, Filter, TenantFilter } from './controls.tsx'
import { Icon } from './icon.tsx'
import { plain, Text } from './text.tsx'

interface Props {
  watch: Watch<Collector>
  children?: ComponentChildren
}

const STATES = {
  opening: 'Connecting',
  live: 'Watching',
  paused: 'Paused',
  retrying: 'Reconnecting',
  rejected: 'Stopped',
}

const SPANS = [
  ['now', 'From now'],
  ['1m', 'Last minute'],
  ['15m', 'Last 15 min'],
  ['1h', 'Last hour'],
  ['24h', 'Last 24 hours'],
  ['all', 'All history'],
]

function Span({ watch: { since, paused } }: Props) {
  if (!useHasHistory()) return null
  const isListed = SPANS.some(([value]) => value === since)
  return (
    <select
      aria-label="How far back"
      value={since}
      disabled={paused}
      onChange={(event) => refine({ since: event.currentTarget.value })}
    >
      {[...SPANS, ...(isListed ? [] : [[since, `Since ${plain(since)}`]])].map(([value, label]) => (
        <option key={value} value={value}>
          {label}
        </option>
      ))}
    </select>
  )
}

interface ToolbarProps extends Props {
  parameters: Parameters
  isOfOneDevice?: boolean
}

export const WatchToolbar = ({ watch, parameters, isOfOneDevice, children }: ToolbarProps) => (
  <div class="toolbar">
    <Filter name="topic" label="Topic" hint="any, or a filter" value={parameters.topic} wide />
    {useCaller().role === 'operator' && <Filter name="grep" label="Payload" hint="any text" value={parameters.grep} />}
    {!isOfOneDevice && (
      <>
        <Filter name="clientId" label="Client" hint="any" value={parameters.clientId} />
        <Filter name="username" label="User" hint="any" value={parameters.username} />
        <TenantFilter value={parameters.tenant} />
      </>
    )}
    {parameters.connection && (
      <button type="button" title="Show all connections" onClick={() => refine({ connection: undefined })}>
        One connection <Icon name="close" />
      </button>
    )}
    <Span watch={watch} />
    {children}
    <div class="actions">
      <button type="button" class="pause" onClick={() => watch.setPaused(!watch.paused)}>
        <Icon name={watch.paused ? 'play' : 'pause'} /> {watch.paused ? 'Resume' : 'Pause'}
      </button>
    </div>
  </div>
)

/** `shown` gives the events to save, where those are not all that were captured. */
export function WatchFooter({ watch, shown, children }: Props & { shown?(): TapEvent[] }) {
  const { state, capture, isRefiltered } = watch
  const hasHistory = useHasHistory()
  return (
    <footer class="footer">
      <span role="status" class={`state ${state.name}`}>
        {STATES[state.name]}
        {state.name === 'retrying' && <Text value={`: ${state.reason}`} />}
      </span>
      {children}
      {isRefiltered && <span>Filtered from what was captured before the pause</span>}
      {!hasHistory && <span>History is off, so this has only what passed while it was watching</span>}
      {capture.notKept > 0 && <span>{counted(capture.notKept, 'earlier event')} not kept by history</span>}
      {capture.missed > 0 && (
        <span class="warn">{counted(capture.missed, 'event')} skipped; narrow the filter to see all</span>
      )}
      <div class="actions">
        <button type="button" class="quiet" onClick={watch.clear}>
          Clear
        </button>
        <button type="button" class="quiet" aria-disabled={!capture.header} onClick={() => watch.save(shown?.())}>
          Save as a recording
        </button>
      </div>
    </footer>
  )
}

/** Says why a view has nothing to show. `children` is for the case that all is well and nothing has happened. */
export function WatchEmpty({ watch: { state, isFiltered, isRefiltered }, title, children }: Props & { title: string }) {
  if (state.name === 'rejected') {
    return (
      <div class="empty" role="alert">
        <h2>This filter cannot be used</h2>
        <p>
          <Text value={sentence(state.reason)} />
        </p>
      </div>
    )
  }
  if (isRefiltered) return <Empty title="Nothing that was captured matches">Resume to ask the proxy.</Empty>
  if (state.name === 'paused') return <Empty title="Paused">Nothing is watched until you resume.</Empty>
  if (state.name === 'retrying') return <Empty title="Not watching">The page keeps trying to open the tap.</Empty>
  if (!isFiltered) return <Empty title={title}>{children}</Empty>
  return (
    <Empty title="Nothing has matched yet">
      The topic is an MQTT filter, with <code>+</code> and <code>#</code>. A name must match whole, and <code>*</code>{' '}
      in it stands for any text.
    </Empty>
  )
}
