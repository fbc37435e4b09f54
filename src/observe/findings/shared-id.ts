import { addressOf } from '../events/describe.ts'
import type { Connection, Detector, Ended } from './connections.ts'
import type { Description, Report } from './report.ts'
import { MINUTE, SECOND, Streak, Tally } from './streak.ts'
import { quoted, type Tables } from './table.ts'

/** A device that moves displaces its old connection once, and twice if it moves back. */
const FROM_TWO_ORIGINS = 3
/** Client libraries wait up to two minutes before they reconnect. */
const LONGEST_LIFE = 2.5 * MINUTE
/** From one origin, only the pace tells two devices from one that wakes up and replaces its own dead connection. */
const FROM_ONE_ORIGIN = 4
const LONGEST_LIFE_FROM_ONE_ORIGIN = 6 * SECOND

type Side = Pick<Connection, 'address' | 'port' | 'username'>

interface Contest {
  streak: Streak
  /** The origins that were displaced, and how often one of them came back to displace another. */
  displaced: Tally
  returns: number
  latest: string
}

const originOf = ({ address, username }: Side): string =>
  username === undefined ? address : `${address} as ${quoted(username)}`

function describe({ streak, displaced, latest }: Contest): Description {
  const origins = displaced.texts.sort()
  const alone = origins.length === 1
  return {
    summary: alone
      ? `Connections from ${origins[0]} use the same client id, and keep displacing each other`
      : `Devices at ${origins.join(' and ')} use the same client id, and keep displacing each other`,
    evidence: [streak.describe('takeover'), latest],
    advice:
      'Give each device its own client id: a broker keeps only the newest connection of an id. ' +
      (alone
        ? 'At one address, look for a program that runs twice or opens a second connection, or for devices behind one NAT or load balancer.'
        : 'Look for a cloned image or a copied config.'),
  }
}

export function sharedId(report: Report, tables: Tables): Detector {
  const contests = tables.create<Contest>()
  return {
    ended({ connection, event, lifetime, displacedBy }: Ended) {
      const { device } = connection
      if (connection.refusal) return
      let contest = contests.get(device)
      if (!displacedBy) {
        contests.delete(device)
        return
      }
      const [loser, winner] = [originOf(connection), originOf(displacedBy)]
      if (!contest || lifetime > (loser === winner ? LONGEST_LIFE_FROM_ONE_ORIGIN : LONGEST_LIFE)) {
        contest = { streak: new Streak(), displaced: new Tally(), returns: 0, latest: '' }
        contests.set(device, contest)
      }
      if (loser !== winner && contest.displaced.has(winner)) contest.returns++
      contest.displaced.add(loser)
      contest.streak.add(event.time)
      contest.latest = `in the latest, ${addressOf(displacedBy)} displaced ${addressOf(connection)}`
      const fromOne = contest.displaced.entries.length === 1 && contest.streak.count >= FROM_ONE_ORIGIN
      if (!fromOne && contest.returns < FROM_TWO_ORIGINS - 1) return
      const found = contest
      report.raise('shared-id', device, event.client, found.streak, () => describe(found))
    },
  }
}
