import { useLayoutEffect, useState } from 'preact/hooks'
import { counted } from '../../runtime/text/quantities.ts'
import { formatCount, isToday } from '../data/format.ts'
import { type Parameters, refine } from '../data/route.ts'
import { findPacket, packetKey, previousMessage, type TrafficLog, type TrafficRow } from '../data/traffic-log.ts'
import type { Watch } from '../data/use-watch.ts'
import { Icon } from '../parts/icon.tsx'
import { LongList } from '../parts/long-list.tsx'
import { PacketDetail } from '../parts/packet-detail.tsx'
import { Pane } from '../parts/pane.tsx'
import { WatchEmpty, WatchFooter, WatchToolbar } from '../parts/watch-bars.tsx'
import { TrafficCells, toneOf, typeName } from './traffic-row.tsx'

const KINDS = [
  ['', 'All packets'],
  ['publish', 'Messages'],
  ['connect,connack,auth,disconnect,closed', 'Connections'],
  ['subscribe,suback,unsubscribe,unsuback', 'Subscriptions'],
]

interface PacketListProps {
  watch: Watch<TrafficLog>
  parameters: Parameters
  selection: [TrafficRow | undefined, (row: TrafficRow | undefined) => void]
  isOfOneDevice?: boolean
}

/** The packets of a tap, with their toolbar, and the selected one's detail. */
export function PacketList({ watch, parameters, selection: [selected, setSelected], isOfOneDevice }: PacketListProps) {
  const log = watch.capture.collected
  /** The rows stand still while someone reads them, and the tap goes on. */
  const [held, setHeld] = useState<TrafficRow[]>()
  const rows = held ?? log.rows()
  const newer = log.lastId - (rows[0]?.id ?? 0)
  const isDated = !isToday(rows.at(-1)?.event.time ?? Date.now())

  function release(): void {
    setHeld(undefined)
    setSelected(undefined)
  }

  function follow(): void {
    release()
    if (parameters.at) refine({ at: undefined })
  }

  function select(row: TrafficRow): void {
    setHeld(rows)
    setSelected(row)
    refine({ at: 'client' in row.event ? packetKey(row.event) : undefined })
  }

  function onKey(key: string): boolean {
    if (key === 'Escape') follow()
    if (key === ' ') watch.setPaused(!watch.paused)
    return key === ' '
  }

  useLayoutEffect(release, [log])
  useLayoutEffect(() => {
    if (!watch.paused && held) follow()
  }, [watch.paused])
  useLayoutEffect(() => {
    if (selected) setHeld(selected.id > (rows[0]?.id ?? 0) ? log.rows() : rows)
  }, [selected])
  // The packet that the URL names is selected once it has come.
  useLayoutEffect(() => {
    const named = parameters.at && !selected && findPacket(log.rows(), parameters.at)
    if (named) setSelected(named)
  }, [parameters.at, log, log.lastId])

  return (
    <>
      <WatchToolbar watch={watch} parameters={parameters} isOfOneDevice={isOfOneDevice}>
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
        <div class={isDated ? 'list traffic dated' : 'list traffic'}>
          <div class="row headings" aria-hidden="true">
            <span class="time">Time</span>
            <span>{isOfOneDevice ? 'Connection from' : 'Client'}</span>
            <span>
              <span class="type-name">Packet</span>
            </span>
            <span>Topic and content</span>
            <span class="size number">Size</span>
          </div>
          {rows.length === 0 ? (
            <WatchEmpty
              watch={isOfOneDevice && !parameters.topic && !parameters.grep ? { ...watch, isFiltered: false } : watch}
              title="No traffic yet"
            >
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
                children: <TrafficCells event={row.event} isDated={isDated} byAddress={isOfOneDevice} />,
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
            <PacketDetail event={selected.event} previous={previousMessage(rows, selected)} />
          </Pane>
        )}
      </div>
      <WatchFooter watch={watch} shown={() => rows.map(({ event }) => event).reverse()}>
        <span>
          {(rows.at(-1)?.id ?? 0) > 1 && 'The last '}
          {counted(rows.length, 'row')}
        </span>
        {parameters.at && !selected && !findPacket(rows, parameters.at) && (
          <span>The linked packet is not among them</span>
        )}
      </WatchFooter>
    </>
  )
}
