import { useLayoutEffect, useState } from 'preact/hooks'
import { counted } from '../../runtime/text/quantities.ts'
import { formatCount } from '../data/format.ts'
import { type Parameters, refine } from '../data/route.ts'
import { TrafficLog, type TrafficRow } from '../data/traffic-log.ts'
import { watcher } from '../data/use-watch.ts'
import { Icon } from '../parts/icon.tsx'
import { LongList } from '../parts/long-list.tsx'
import { PacketDetail } from '../parts/packet-detail.tsx'
import { Pane } from '../parts/pane.tsx'
import { IN_DETAIL } from '../parts/text.tsx'
import { WatchEmpty, WatchFooter, WatchToolbar } from '../parts/watch-bars.tsx'
import { TrafficCells, toneOf, typeName } from './traffic-row.tsx'

const useTraffic = watcher(() => new TrafficLog(), { maxRate: 500, maxPayload: IN_DETAIL })

const KINDS = [
  ['', 'All packets'],
  ['publish', 'Messages'],
  ['connect,connack,auth,disconnect,closed', 'Connections'],
  ['subscribe,suback,unsubscribe,unsuback', 'Subscriptions'],
]

export function Traffic({ parameters }: { parameters: Parameters }) {
  const watch = useTraffic(parameters)
  const log = watch.collected
  /** The rows stand still while someone reads them, and the tap goes on. */
  const [held, setHeld] = useState<TrafficRow[]>()
  const [selected, setSelected] = useState<TrafficRow>()
  const rows = held ?? log.rows()
  const newer = log.lastId - (rows[0]?.id ?? 0)

  function follow(): void {
    setHeld(undefined)
    setSelected(undefined)
  }

  function select(row: TrafficRow): void {
    setHeld(rows)
    setSelected(row)
  }

  function onKey(key: string): boolean {
    if (key === 'Escape') follow()
    if (key === ' ') watch.setPaused(!watch.paused)
    return key === ' '
  }

  useLayoutEffect(follow, [log])
  useLayoutEffect(() => {
    if (!watch.paused) follow()
  }, [watch.paused])

  return (
    <>
      <WatchToolbar watch={watch} parameters={parameters}>
        <select
          aria-label="Packet types"
          value={parameters.types ?? ''}
          onChange={(event) => refine({ types: event.currentTarget.value })}
        >
          {KINDS.map(([types, label]) => (
            <option key={types} value={types}>
              {label}
            </option>
          ))}
        </select>
        <label class="check">
          <input
            type="checkbox"
            checked={parameters.denied === 'true'}
            onChange={(event) => refine({ denied: event.currentTarget.checked ? 'true' : undefined })}
          />
          Refused only
        </label>
      </WatchToolbar>
      <div class="split">
        <div class="list traffic">
          <div class="row headings" aria-hidden="true">
            <span class="time">Time</span>
            <span>Client</span>
            <span>
              <span class="type-name">Packet</span>
            </span>
            <span>Topic and content</span>
            <span class="size number">Size</span>
          </div>
          {rows.length === 0 ? (
            <WatchEmpty watch={watch} title="No traffic yet">
              Packets appear here as they pass, in both directions, the newest first.
            </WatchEmpty>
          ) : (
            <LongList
              kind="listbox"
              label="Packets, the newest first"
              rows={rows}
              selected={selected}
              follows={!held}
              onSelect={select}
              onHold={() => setHeld(rows)}
              onKey={onKey}
              draw={(row, index) => ({
                class: `row ${toneOf(row)}`,
                'aria-posinset': index + 1,
                'aria-setsize': rows.length,
                children: <TrafficCells event={row.event} />,
              })}
            />
          )}
          {held && newer > 0 && (
            <button type="button" class="newer" onClick={follow}>
              <Icon name="up" /> {formatCount(newer)} newer
            </button>
          )}
        </div>
        {selected && 'client' in selected.event && (
          <Pane label="Packet" title={typeName(selected.event)} onClose={follow}>
            <PacketDetail event={selected.event} />
          </Pane>
        )}
      </div>
      <WatchFooter watch={watch}>
        <span>
          {(rows.at(-1)?.id ?? 0) > 1 && 'The last '}
          {counted(rows.length, 'row')}
        </span>
      </WatchFooter>
    </>
  )
}
