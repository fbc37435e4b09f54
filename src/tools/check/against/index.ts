import type { Header } from '../../../observe/events/types.ts'
import { counted } from '../../../runtime/text/quantities.ts'
import { type Events, eachRequest } from '../../learn/requests.ts'
import { type Group, Groups } from './groups.ts'
import { Judge, type Policy } from './judge.ts'

export interface Trial {
  requests: number
  /** Passed at the time, and would not now. */
  refused: number
  /** Refused at the time, and would be again. */
  alreadyRefused: number
  /** Refused by the ACL or a schema at the time, and would pass now. */
  newlyAllowed: number
  groups: Group[]
  /** What could not be known, beyond the recording's own remarks. */
  notes: string[]
}

const POLICY = ['acl', 'schemas']

/** What a config would have done to the traffic in a recording. */
export async function tryAgainst(policy: Policy, recording: Events & { header: Header }): Promise<Trial> {
  const judge = await Judge.load(policy, recording.header)
  const groups = new Groups()
  const counts = { requests: 0, refused: 0, alreadyRefused: 0, newlyAllowed: 0 }
  let refusedByOthers = 0
  const unseen = await eachRequest(
    recording,
    async (request) => {
      const refusal = await judge.refusal(request)
      counts.requests++
      if (request.refusedBy === undefined) {
        if (!refusal) return
        counts.refused++
        groups.add(request, refusal)
      } else if (refusal) counts.alreadyRefused++
      else if (POLICY.includes(request.refusedBy)) counts.newlyAllowed++
      else refusedByOthers++
    },
    (connection) => judge.forget(connection),
  )
  const notes = [...judge.unknowns(recording.header), ...unseen]
  if (refusedByOthers > 0) {
    notes.push(
      `the rules allow ${counted(refusedByOthers, 'request')} that auth, a limit, a hook or the broker refused`,
    )
  }
  if (counts.requests === 0) notes.push('the recording holds no request, so it shows nothing about this config')
  return { ...counts, groups: groups.sorted(), notes }
}
