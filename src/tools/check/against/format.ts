import { flatPlace, ruleAt } from '../../../policy/explain/format.ts'
import { printable } from '../../../runtime/text/printable.ts'
import { counted } from '../../../runtime/text/quantities.ts'
import type { Who } from '../../learn/names.ts'
import type { Recording } from '../../recording/reader.ts'
import type { Group } from './groups.ts'
import type { Trial } from './index.ts'

const MOST_SHOWN = 25

const clientJson = ({ id, username, tenant }: Who) => ({ clientId: id, username, tenant })

const describe = (who: Who): string =>
  Object.entries(clientJson(who))
    .flatMap(([key, value]) => (value === undefined ? [] : `${key} ${JSON.stringify(value)}`))
    .join(', ')

const nameOf = ({ id, username, tenant }: Who): string =>
  (id || username || '""') + (tenant === undefined ? '' : ` of ${tenant}`)

function groupLines({
  action,
  topics,
  count,
  clients,
  someClients,
  example,
  by,
  rule,
  place,
  reason,
}: Group): string[] {
  const subject = action === 'connect' ? action : `${action} ${topics ?? '(other topics)'}`
  const names = someClients.map(nameOf)
  const rows = [
    ['because', reason],
    [by === 'acl' ? 'rule' : by, ruleAt(rule, place)],
    ['clients', clients.count > 1 && names.join(', ') + (clients.count > names.length ? ', …' : '')],
    [
      'example',
      example.topic === undefined ? describe(example.client) : `${example.topic}, ${describe(example.client)}`,
    ],
  ] as const
  return [
    `would refuse: ${subject} (${counted(count, 'request')}, ${clients.describe('client')})`,
    ...rows.filter(([, value]) => value).map(([label, value]) => `  ${label.padEnd(7)}  ${value}`),
  ]
}

export function formatTrial({ requests, refused, alreadyRefused, newlyAllowed, groups }: Trial): string {
  const hidden = groups.slice(MOST_SHOWN)
  const inHidden = hidden.reduce((sum, { count }) => sum + count, 0)
  const lines = [
    ...groups.slice(0, MOST_SHOWN).flatMap(groupLines),
    inHidden > 0 &&
      `and ${counted(inHidden, 'request')} in ${counted(hidden.length, 'smaller group')}, which --json lists`,
    alreadyRefused > 0 && `refused at the time, and would be again: ${counted(alreadyRefused, 'request')}`,
    newlyAllowed > 0 && `refused at the time, but would pass now: ${counted(newlyAllowed, 'request')}`,
    `of ${counted(requests, 'recorded request')}, ${refused === 0 ? 'none that passed' : refused.toLocaleString('en')} would be refused`,
  ]
  return lines.map((line) => (line ? `${printable(line)}\n` : '')).join('')
}

export function trialJson({ groups, notes, ...counts }: Trial, { gaps, missed, cutShort, remarks }: Recording) {
  return {
    ...counts,
    groups: groups.map(({ action, topics, count, clients, someClients, example, by, rule, place, reason }) =>
      flatPlace({
        action,
        topics,
        count,
        clients: clients.count,
        clientsEstimated: !clients.exact,
        someClients: someClients.map(clientJson),
        example: { time: example.time, topic: example.topic, ...clientJson(example.client) },
        by,
        rule,
        reason,
        place,
      }),
    ),
    gaps,
    missed,
    cutShort,
    notes: [...remarks, ...notes],
  }
}
