import type { EventClient } from '../events/types.ts'
import type { Detector } from './connections.ts'
import type { Description, Report } from './report.ts'
import { HOUR, Streak, Tally } from './streak.ts'
import { brief, keyOf, quoted, type Tables } from './table.ts'

const FAILURES = 3
/** More, since several devices may share a username and an address. */
const FAILURES_WITH_CHANGING_IDS = 5
/** So many are no typing mistakes, even if a good login follows. */
const BEYOND_MISTYPING = 10
const LONGEST_PAUSE = HOUR

const ADVICE: Record<string, string> = {
  'bad-credentials': 'Correct the password, token or certificate on the device, or its entry where logins are checked.',
  banned: 'The device is banned or blocked. Mend what led to that, then lift the ban or let it run out.',
  'quota-exceeded': 'Raise the limit that is named here, or close connections that are not needed.',
  'bad-client-id': 'Give the device a client id that its login may use.',
  'unsupported-version': 'Set the device to an MQTT version that the broker speaks.',
}
const OTHER_ADVICE = 'Check the device’s credentials, and that whatever refused it is meant to let this user in.'

interface Failures {
  streak: Streak
  causes: Tally
  /** Of the first failure. Later ones may only be the block that it led to. */
  code: string
  login: string
  firstId: string
  idsChange: boolean
  /** One of its client ids has a finding of its own. */
  covered: boolean
}

const describe = ({ streak, causes, code, login, idsChange }: Failures): Description => ({
  summary: `The login ${login} keeps failing: ${causes.texts[0]}`,
  evidence: [streak.describe('failed login') + (idsChange ? ', under changing client ids' : ''), ...causes.lines],
  advice: Object.hasOwn(ADVICE, code) ? (ADVICE[code] as string) : OTHER_ADVICE,
})

/** Without the tenant, which a client gets only once it has logged in. */
const keysOf = ({ id, username, address }: EventClient) => ({
  ofId: keyOf(username, address, id),
  ofUser: keyOf(username, address),
})

export function failingLogin(report: Report, tables: Tables): Detector {
  const logins = tables.create<Failures>()

  function count(
    key: string,
    { id, username, address }: EventClient,
    time: number,
    code: string,
    text: string,
  ): Failures {
    let failures = logins.get(key)
    if (!failures || failures.streak.endedBefore(time, LONGEST_PAUSE)) {
      const login = `${username === undefined ? 'without a username' : `as ${quoted(username)}`} from ${brief(address)}`
      const firstId = brief(id)
      failures = { streak: new Streak(), causes: new Tally(), code, login, firstId, idsChange: false, covered: false }
      logins.set(key, failures)
    }
    failures.streak.add(time)
    failures.causes.add(text)
    failures.idsChange ||= brief(id) !== failures.firstId
    return failures
  }

  return {
    accepted(client) {
      if (logins.size === 0) return
      for (const key of Object.values(keysOf(client))) {
        const streak = logins.get(key)?.streak
        if (!streak) continue
        logins.delete(key)
        if (streak.count < BEYOND_MISTYPING) report.withdraw('failing-login', key, streak)
        else report.resolve('failing-login', key)
      }
    },

    ended({ connection: { refusal }, event: { client, time } }) {
      if (!refusal || refusal.code === 'unavailable') return
      const { ofId, ofUser } = keysOf(client)
      const own = count(ofId, client, time, refusal.code, refusal.text)
      const user = count(ofUser, client, time, refusal.code, refusal.text)
      if (own.streak.count >= FAILURES) {
        user.covered = true
        report.withdraw('failing-login', ofUser, user.streak)
        report.raise('failing-login', ofId, client, own.streak, () => describe(own))
      } else if (!user.covered && user.streak.count >= FAILURES_WITH_CHANGING_IDS) {
        report.raise('failing-login', ofUser, client, user.streak, () => describe(user))
      }
    },
  }
}
