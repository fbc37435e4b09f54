import { useState } from 'preact/hooks'
import type { DevicePage, Findings } from '../../admin/api-types.ts'
import { counted } from '../../runtime/text/quantities.ts'
import { stats, useHasHistory } from '../data/contact.ts'
import { DeviceLog, isOfDevice } from '../data/device-log.ts'
import { type Parameters, queryOf } from '../data/route.ts'
import { useStore } from '../data/store.ts'
import type { TrafficRow } from '../data/traffic-log.ts'
import { usePoll } from '../data/use-poll.ts'
import { watcher } from '../data/use-watch.ts'
import { ClientName, IN_DETAIL, Text } from '../parts/text.tsx'
import { ConnectionBars } from './connection-bars.tsx'
import { FINDINGS_EVERY_MS, FindingItem } from './findings.tsx'
import { PacketList } from './packet-list.tsx'

const useTimeline = watcher({
  create: () => new DeviceLog(),
  // A filter by tenant would hide the device's failed logins.
  fixed: { maxRate: 500, maxPayload: IN_DETAIL, tenant: undefined },
  since: 'all',
  wanted: isOfDevice,
})

interface Who {
  id: string
  tenant: string | undefined
}

function Totals({ id, tenant }: Who) {
  const { answer } = usePoll<DevicePage>(`devices${queryOf({ clientId: id, tenant })}`, 3000)
  const device = answer?.devices.find((each) => each.id === id && each.tenant === tenant)
  if (!device || id === '') return null
  const { connected, username, address, connections, failedLogins, messages, refusals } = device
  const counts = [
    counted(connections, 'connection'),
    failedLogins > 0 && counted(failedLogins, 'failed login'),
    counted(messages.up + messages.down, 'message'),
    refusals > 0 && counted(refusals, 'refusal'),
  ]
  return (
    <>
      <span class={connected ? 'state live' : 'state'}>{connected ? 'Connected' : 'Not connected'}</span>
      <span class="mono soft cut">
        <Text value={username === undefined ? address : `${username} from ${address}`} />
      </span>
      <span class="soft">{counts.filter(Boolean).join(' · ')}</span>
    </>
  )
}

function OwnFindings({ id, tenant }: Who) {
  const { answer } = usePoll<Findings>(`findings${queryOf({ clientId: id })}`, FINDINGS_EVERY_MS)
  const own = answer?.findings.filter((each) => each.clientId === id && (each.tenant ?? tenant) === tenant) ?? []
  return own.length === 0 ? null : (
    <section aria-label="Findings">
      {own.map((finding) => (
        <FindingItem key={`${finding.tenant} ${finding.code}`} finding={finding} isOwn />
      ))}
    </section>
  )
}

export function Timeline({ parameters }: { parameters: Parameters }) {
  const watch = useTimeline(parameters)
  const selection = useState<TrafficRow>()
  const now = useStore(stats)?.time ?? Date.now()
  const hasHistory = useHasHistory()
  const who = { id: parameters.clientId ?? '', tenant: parameters.tenant }
  const log = watch.capture.collected
  return (
    <>
      <section class="device" aria-label="Device">
        <header>
          <h2 class="mono cut">
            <ClientName client={who} />
          </h2>
          {hasHistory && <Totals {...who} />}
        </header>
        {hasHistory && <OwnFindings {...who} />}
        <ConnectionBars
          connections={log.connections()}
          now={watch.paused ? 0 : now}
          onPick={(event) => selection[1](log.rows().find((row) => row.event === event) ?? { id: 0, event })}
        />
      </section>
      <PacketList watch={watch} parameters={parameters} selection={selection} isOfOneDevice />
    </>
  )
}
