import type { EventSelection } from '../../observe/events/types.ts'
import { type AnalyseOptions, analyse } from '../../observe/findings/analyse.ts'
import type { Findings } from '../../observe/findings/types.ts'
import type { Recording } from '../recording/reader.ts'

const MISSES_CONNECTIONS =
  'the recording’s filter leaves out connects or closes, so many problems cannot show; ' +
  'ask the running proxy, or record without that filter'

const missesConnections = ({ topic, grep, denied, types }: EventSelection): boolean =>
  topic !== undefined ||
  grep !== undefined ||
  denied === true ||
  !['connect', 'connack', 'closed'].every((type) => types?.includes(type) ?? true)

/** All that went wrong at any time in a recording. */
export async function findingsIn(
  recording: Recording,
  options: Pick<AnalyseOptions, 'clientId' | 'tenant' | 'askRules'>,
): Promise<Findings> {
  const { filter, time } = recording.header
  const { clientId, username, tenant, connection, ...ofPackets } = filter
  const isPartial = Object.values(ofPackets).some((value) => value !== undefined && value !== false)
  // What is older than the header came from history, which keeps no acknowledgements. In a directory, a connection
  // may end unseen with its file; the traffic log has the session's notes instead.
  const complete =
    isPartial || recording.isDirectory ? undefined : { from: time, until: () => recording.end?.time ?? 0 }
  const result = await analyse(recording, { ...options, complete, isPartial })
  if (missesConnections(filter)) result.notes.push(MISSES_CONNECTIONS)
  return result
}
