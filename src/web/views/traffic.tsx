import { useState } from 'preact/hooks'
import type { Parameters } from '../data/route.ts'
import { TrafficLog, type TrafficRow } from '../data/traffic-log.ts'
import { watcher } from '../data/use-watch.ts'
import { IN_DETAIL } from '../parts/text.tsx'
import { PacketList } from './packet-list.tsx'

const useTraffic = watcher({
  create: () => new TrafficLog(),
  fixed: { maxRate: 500, maxPayload: IN_DETAIL },
  since: '15m',
})

export function Traffic({ parameters }: { parameters: Parameters }) {
  const selection = useState<TrafficRow>()
  return <PacketList watch={useTraffic(parameters)} parameters={parameters} selection={selection} />
}
