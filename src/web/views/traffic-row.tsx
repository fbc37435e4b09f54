import { describeContent, describeEvent, describeGap } from '../../observe/events/describe.ts'
import type { ClientEvent, GapEvent } from '../../observe/events/types.ts'
import { formatSize } from '../../runtime/text/quantities.ts'
import { isOfHistory, NOT_WATCHING } from '../data/capture.ts'
import { useHasHistory } from '../data/contact.ts'
import { formatAddress, formatDay, formatInstant } from '../data/format.ts'
import { isRewritten } from '../data/sides.ts'
import type { TrafficRow } from '../data/traffic-log.ts'
import { Tag } from '../parts/controls.tsx'
import { Icon } from '../parts/icon.tsx'
import { ClientName, Text } from '../parts/text.tsx'

const PAYLOAD_WIDTH = 160

export const typeName = (event: ClientEvent): string => ('direction' in event ? event.type.toUpperCase() : event.type)

function Tags({ event }: { event: ClientEvent }) {
  if (!('outcome' in event)) return null
  const denial = event.denials?.find(({ shadow }) => !shadow) ?? event.denials?.[0]
  if (denial) {
    return (
      <Tag tone={denial.shadow ? 'warn' : 'bad'}>
        <Text value={`${denial.shadow ? 'shadow' : 'refused'}: ${denial.rule ?? denial.by}`} most={40} />
      </Tag>
    )
  }
  return (
    <>
      {event.outcome === 'made' && <Tag>by mproxy</Tag>}
      {event.outcome === 'dropped' && <Tag>not passed on</Tag>}
      {isRewritten(event) && <Tag>rewritten</Tag>}
      {event.type === 'publish' && event.retain && <Tag>retain</Tag>}
      {event.type === 'publish' && event.qos > 0 && <Tag>QoS {event.qos}</Tag>}
    </>
  )
}

function Summary({ event }: { event: ClientEvent }) {
  if (event.type !== 'publish') {
    const atDevice = { ...event, broker: undefined }
    return (
      <span class="cut mono soft">
        <Text value={describeEvent(atDevice, PAYLOAD_WIDTH)} />
      </span>
    )
  }
  return (
    <span class="cut mono">
      <Text value={event.topic || (event.broker?.topic ?? '')} />{' '}
      <span class="preview">
        <Text value={describeContent(event, PAYLOAD_WIDTH)} />
      </span>
    </span>
  )
}

function Gap({ event }: { event: GapEvent }) {
  const since = useHasHistory() ? '; history fills in what it kept' : ''
  return (
    <Text value={`Gap: ${event.cause === NOT_WATCHING ? `${event.cause} after this${since}` : describeGap(event)}`} />
  )
}

export function TrafficCells({
  event,
  isDated,
  byAddress,
}: Pick<TrafficRow, 'event'> & { isDated: boolean; byAddress?: boolean }) {
  const time = (
    <span class="time mono faint">
      {isDated && `${formatDay(event.time)} `}
      {formatInstant(event.time)}
    </span>
  )
  if (event.type === 'gap') {
    return (
      <>
        {time}
        <span class="note cut">
          <Gap event={event} />
        </span>
      </>
    )
  }
  const direction = 'direction' in event ? event.direction : undefined
  return (
    <>
      {time}
      <span class="cut mono">{byAddress ? formatAddress(event.client) : <ClientName client={event.client} />}</span>
      <span class={`type ${event.type === 'publish' ? direction : 'soft'}`}>
        {direction ? <Icon name={direction} /> : <Icon name={event.type === 'note' ? 'next' : 'close'} />}
        <span class="hidden">{direction} </span>
        <span class="type-name">{typeName(event)}</span>
      </span>
      <span class="summary">
        <Summary event={event} />
        <Tags event={event} />
      </span>
      <span class="size number faint">{'size' in event && formatSize(event.size)}</span>
    </>
  )
}

export function toneOf({ event }: TrafficRow): string {
  if (event.type === 'gap') return isOfHistory(event) ? 'gap past' : 'gap'
  return 'denials' in event && event.denials?.some(({ shadow }) => !shadow) ? 'refused' : ''
}
