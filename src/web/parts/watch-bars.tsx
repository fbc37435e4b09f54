// What the three views of the tap have in common.
import type { ComponentChildren } from 'preact'
import { counted } from '../../runtime/text/quantities.ts'
import { sentence } from '../data/format.ts'
import { type Parameters, refine } from '../data/route.ts'
import type { Watch } from '../data/use-watch.ts'
import { Empty, Filter, TenantFilter } from './controls.tsx'
import { Icon } from './icon.tsx'
import { Text } from './text.tsx'

interface Props {
  watch: Watch<{ missed: number; wasInterrupted?: boolean }>
  children?: ComponentChildren
}

const STATES = {
  opening: 'Connecting',
  live: 'Watching',
  paused: 'Paused',
  retrying: 'Reconnecting',
  rejected: 'Stopped',
}

export const WatchToolbar = ({ watch, parameters, children }: Props & { parameters: Parameters }) => (
  <div class="toolbar">
    <Filter name="topic" label="Topic" hint="any, or an MQTT filter" value={parameters.topic} wide />
    <Filter name="clientId" label="Client" hint="any" value={parameters.clientId} />
    <Filter name="username" label="User" hint="any" value={parameters.username} />
    <TenantFilter value={parameters.tenant} />
    {parameters.connection && (
      <button type="button" title="Show all connections" onClick={() => refine({ connection: undefined })}>
        One connection <Icon name="close" />
      </button>
    )}
    {children}
    <div class="actions">
      <button type="button" class="pause" onClick={() => watch.setPaused(!watch.paused)}>
        <Icon name={watch.paused ? 'play' : 'pause'} /> {watch.paused ? 'Resume' : 'Pause'}
      </button>
      <button type="button" onClick={watch.clear}>
        Clear
      </button>
    </div>
  </div>
)

export const WatchFooter = ({ watch: { state, collected }, children }: Props) => (
  <footer class="footer">
    <span role="status" class={`state ${state.name}`}>
      {STATES[state.name]}
      {state.name === 'retrying' && <Text value={`: ${state.reason}`} />}
    </span>
    {children}
    {collected.wasInterrupted && <span>Counts leave out the times when this view was not watching</span>}
    {collected.missed > 0 && (
      <span class="warn">{counted(collected.missed, 'event')} skipped; narrow the filter to see all</span>
    )}
  </footer>
)

/** Says why a view has nothing to show. `children` is for the case that all is well and nothing has happened. */
export function WatchEmpty({ watch: { state, isFiltered }, title, children }: Props & { title: string }) {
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
