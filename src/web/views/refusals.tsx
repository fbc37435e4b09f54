import { useLayoutEffect, useMemo, useState } from 'preact/hooks'
import { counted } from '../../runtime/text/quantities.ts'
import { stats, useCaller } from '../data/contact.ts'
import { explainLink } from '../data/explain-link.ts'
import { formatCount, formatMoment } from '../data/format.ts'
import { groupKey, type RefusalGroup, RefusalGroups } from '../data/refusal-groups.ts'
import { type Parameters, refine } from '../data/route.ts'
import { useStore } from '../data/store.ts'
import { watcher } from '../data/use-watch.ts'
import { Tag } from '../parts/controls.tsx'
import { Icon } from '../parts/icon.tsx'
import { PacketDetail } from '../parts/packet-detail.tsx'
import { Pane } from '../parts/pane.tsx'
import { ClientName, IN_DETAIL, plain, Text } from '../parts/text.tsx'
import { WatchEmpty, WatchFooter, WatchToolbar } from '../parts/watch-bars.tsx'
import { typeName } from './traffic-row.tsx'

const useRefusals = watcher({
  create: () => new RefusalGroups(),
  fixed: { denied: true, maxRate: 200, maxPayload: IN_DETAIL },
  since: 'all',
})

/** Drawing all rows anew several times a second, as a flood of refusals would have it, makes the page sluggish. */
const MOST_MOVING_ROWS = 30

interface RowProps {
  group: RefusalGroup
  isOpen: boolean
  onOpen(): void
}

/** Drawn again only when its group has changed. */
const SteadyRow = (props: RowProps) => useMemo(() => <Row {...props} />, [props.group, props.isOpen])

function Row({ group, isOpen, onOpen }: RowProps) {
  const { event, denial, count } = group
  const link = explainLink(event, denial)
  const why = denial.detail ?? denial.reason
  return (
    <tr aria-current={isOpen} onClick={onOpen}>
      <td class="clock least mono faint">{formatMoment(event.time)}</td>
      <td class="who">
        <button type="button" class="row-opener mono">
          <ClientName client={event.client} />
        </button>
      </td>
      <td class="short minor soft">{denial.action}</td>
      <td class="mono">{denial.topic === undefined ? <span class="faint">–</span> : <Text value={denial.topic} />}</td>
      <td class="rule">
        <Tag tone={denial.shadow ? 'warn' : 'bad'}>
          <Text value={denial.shadow ? `${denial.by}, shadow` : denial.by} />
        </Tag>{' '}
        {denial.rule === undefined ? (
          denial.by === 'acl' && <span class="faint">no rule</span>
        ) : (
          <span class="mono">
            <Text value={denial.rule} />
          </span>
        )}
      </td>
      <td class="least soft" title={plain(why)}>
        <Text value={why} />
      </td>
      <td class="tiny number minor">{formatCount(count)}</td>
      <td class="tiny number">
        {link ? (
          // The row's own click would add to the URL that this link is leaving.
          <a href={link} onClick={(click) => click.stopPropagation()}>
            Explain
          </a>
        ) : (
          <button type="button" class="row-opener link">
            Details
          </button>
        )}
      </td>
    </tr>
  )
}

function Earlier() {
  const { denied = 0, shadowDenied = 0 } = useStore(stats) ?? {}
  const total = denied + shadowDenied
  const hasLog = useCaller().tenant === undefined
  const lead = hasLog ? 'The proxy’s log has the earlier ones' : 'Earlier ones are only counted'
  return <>{total > 0 && ` ${lead}: ${formatCount(total)} since ${hasLog ? 'it' : 'the proxy'} started.`}</>
}

export function Refusals({ parameters }: { parameters: Parameters }) {
  const watch = useRefusals(parameters)
  const groups = watch.capture.collected.groups()
  const [opened, setOpened] = useState<RefusalGroup>()
  /** No row comes or goes while someone works in the table, and the counts go on. */
  const [held, setHeld] = useState<RefusalGroup[]>()
  const latest = new Map(groups.map((group) => [group.id, group]))
  // A row that was pressed keeps that refusal. One that only the URL names shows its latest, once it has come.
  const isNamed = (group: RefusalGroup): boolean => parameters.open !== undefined && groupKey(group) === parameters.open
  const shown = opened && isNamed(opened) ? opened : groups.find(isNamed)
  const rows =
    held?.map((group) => latest.get(group.id) ?? group) ??
    groups.filter(({ id }, index) => index < MOST_MOVING_ROWS || id === shown?.id)
  const newer = (groups[0]?.id ?? 0) - (rows[0]?.id ?? 0)
  const older = groups.filter(({ id }) => id < (rows[0]?.id ?? 0) && !rows.some((row) => row.id === id))
  const hold = (): void => setHeld(rows)

  function open(group: RefusalGroup | undefined): void {
    setOpened(group)
    refine({ open: group && groupKey(group) })
  }

  function follow(): void {
    setHeld(undefined)
    open(undefined)
  }

  useLayoutEffect(() => {
    setHeld(undefined)
    setOpened(undefined)
  }, [watch.capture.collected])
  const total = groups.reduce((sum, { count }) => sum + count, 0)

  return (
    <>
      <WatchToolbar watch={watch} parameters={parameters} />
      <div class="split">
        <div class="list scrolls">
          <table aria-label="Refusals">
            <thead>
              <tr>
                <th class="clock least">Last</th>
                <th class="who">Client</th>
                <th class="short minor">Action</th>
                <th>Topic</th>
                <th class="rule">Refused by</th>
                <th class="least">Reason</th>
                <th class="tiny number minor">Times</th>
                <th class="tiny">
                  <span class="hidden">Explanation</span>
                </th>
              </tr>
            </thead>
            <tbody onFocusIn={hold} onPointerDown={hold}>
              {rows.map((group) => (
                <SteadyRow key={group.id} group={group} isOpen={group.id === shown?.id} onOpen={() => open(group)} />
              ))}
            </tbody>
          </table>
          {older.length > 0 && (
            <button
              type="button"
              class="quiet more"
              onClick={() => setHeld([...rows, ...older].sort((a, b) => b.id - a.id))}
            >
              Show {counted(older.length, 'older row')}
            </button>
          )}
          {groups.length === 0 && (
            <WatchEmpty watch={watch} title="No refusals yet">
              They appear here as they happen, each with its rule.
              <Earlier />
            </WatchEmpty>
          )}
        </div>
        {shown && (
          <Pane key={shown.id} label="Refusal" title={typeName(shown.event)} takesFocus onClose={() => open(undefined)}>
            <PacketDetail event={shown.event} only={shown.denial} />
          </Pane>
        )}
      </div>
      <WatchFooter watch={watch}>
        <span>{counted(total, 'refusal')}</span>
        {watch.capture.collected.forgotten > 0 && (
          <span>{counted(watch.capture.collected.forgotten, 'older row')} dropped</span>
        )}
        {parameters.open && !shown && <span>The linked refusal is not among them</span>}
        {newer > 0 && (
          <button type="button" class="newer" onClick={follow}>
            <Icon name="up" /> {formatCount(newer)} newer
          </button>
        )}
      </WatchFooter>
    </>
  )
}
