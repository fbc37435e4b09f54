import type { DevicePage } from '../../admin/api-types.ts'
import { formatMoment } from '../data/format.ts'
import { linkTo, queryOf, timelineLink } from '../data/route.ts'
import { usePoll } from '../data/use-poll.ts'
import { ClientName } from '../parts/text.tsx'
import { Ending, keyOfDevice } from './devices.tsx'

const GONE = { connected: 'false', sort: 'lastSeen', order: 'desc' }

export function RecentEnds() {
  const { answer } = usePoll<DevicePage>(`devices${queryOf({ ...GONE, limit: 7 })}`, 5000)
  return (
    <section class="card ranking ends" aria-label="Not connected now">
      <header>
        <h2>Not connected now</h2>
        <a href={linkTo('devices', GONE)}>Show all</a>
      </header>
      {answer?.total === 0 && <p class="faint">No device has left, or failed to log in.</p>}
      <ol>
        {answer?.devices.map((device) => (
          <li key={keyOfDevice(device)}>
            <a class="mono cut" href={timelineLink(device)}>
              <ClientName client={device} />
            </a>
            <span class="cut">{device.lastClose && <Ending of={device.lastClose} />}</span>
            <span class="number faint">{formatMoment(device.lastClose?.time ?? device.lastSeen)}</span>
          </li>
        ))}
      </ol>
    </section>
  )
}
