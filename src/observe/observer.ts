import type { SessionObserver, SessionView } from '../session/context.ts'
import type { Sessions } from '../session/sessions.ts'
import type { AuditLog } from './audit/audit-log.ts'
import type { Reporter } from './reporter.ts'
import type { Account, Usage } from './usage.ts'

export interface Observers {
  reporter: Reporter
  sessions: Pick<Sessions, 'ended' | 'released'>
  /** Absent where nobody could read it. */
  usage: Usage | undefined
  audit: AuditLog | undefined
}

/** Passes what happens in sessions to each part that keeps a record of it. */
export function observeSessions({ reporter, sessions, usage, audit }: Observers): SessionObserver {
  // A hook may change `client.tenant` later, but a connection is counted for the tenant that it came in with.
  const accountOf = ({ meters }: SessionView) => meters as Account | undefined
  return {
    opened(session) {
      const { tenant } = session.client
      if (tenant !== undefined) session.meters = usage?.connected(tenant)
      reporter.opened(session)
      audit?.opened(session)
    },
    denied(session, denial) {
      const { tenant } = session.client
      const account = accountOf(session) ?? (tenant === undefined ? undefined : usage?.find(tenant))
      if (account && !denial.shadow) account.refusals++
      reporter.denied(session, denial)
      audit?.denied(session, denial)
    },
    retrying: (_, denial) => reporter.retrying(denial),
    dropped: (session, messages, ending) => reporter.dropped(session, messages, ending),
    dialFailed: (session, error) => reporter.dialFailed(session, error),
    ended(session, ending, wasOpen) {
      const account = accountOf(session)
      if (account) usage?.disconnected(account)
      reporter.ended(session, ending, wasOpen)
      if (wasOpen) audit?.ended(session, ending)
      sessions.ended()
    },
    released: (session) => sessions.released(session),
  }
}
