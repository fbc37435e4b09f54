import { formatPlace, type Place } from '../../config/problem.ts'
import { printable } from '../../runtime/text/printable.ts'
import type { Answer, Explanation } from './index.ts'

/** A rule and where it stands. A line of a Mosquitto file has no other name than that. */
export function ruleAt(rule: string | undefined, place: Place | undefined): string {
  const where = place && formatPlace({ file: place.file, line: place.line })
  return rule && where && !where.endsWith(rule) ? `${rule} (${where})` : (where ?? rule ?? '')
}

export const because = ({ connects, reason }: Answer): string =>
  connects ? reason : `the client cannot connect: ${reason}`

export const outcomeOf = ({ allowed, unavailable }: Answer): string =>
  unavailable ? 'not now' : allowed ? 'allowed' : 'denied'

/** For a terminal. The notes are left to the caller, as they are remarks. */
export function formatExplanation(explanation: Explanation): string {
  const { shadow, action, topic, client, by, source, rule, place, brokerTopic, misses } = explanation
  const given = Object.entries(client).filter(([, value]) => value !== undefined)
  const rows = [
    ['client', given.map(([key, value]) => `${key} ${JSON.stringify(value)}`).join(', ') || 'anonymous'],
    ['because', because(explanation)],
    [by !== 'acl' ? by : source === 'service' ? 'service' : 'rule', ruleAt(rule, place)],
    ['mode', shadow && 'shadow: the proxy reports this, and lets it pass'],
    ['at the broker', brokerTopic],
  ] as const
  const lines = [
    `${outcomeOf(explanation)}: ${action} ${topic}`,
    ...rows.filter(([, value]) => value).map(([label, value]) => `  ${label.padEnd(13)}  ${value}`),
    ...(misses.length > 0 ? ['nearest misses:'] : []),
    ...misses.flatMap((miss) => [`  ${ruleAt(miss.rule, miss.place)}`, ...miss.why.map((why) => `    ${why}`)]),
  ]
  return lines.map((line) => `${printable(line)}\n`).join('')
}

/** Places are flat `file` and `line` keys in all JSON that the commands print. */
export const flatPlace = <T extends { place?: Place | undefined }>({ place, ...rest }: T) => ({
  ...rest,
  file: place?.file,
  line: place?.line,
})

export function explanationJson(explanation: Explanation) {
  const decision = explanation.allowed ? 'allow' : 'deny'
  return { decision, ...flatPlace(explanation), misses: explanation.misses.map(flatPlace) }
}
