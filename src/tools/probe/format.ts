import { stringify } from 'yaml'
import { printable } from '../../runtime/text/printable.ts'
import type { Known, Report } from './findings.ts'

const word = (known: Known): string => (known === null ? 'unknown' : known ? 'yes' : 'no')

function listed(all: Record<string, Known>): string {
  const entries = Object.entries(all).sort(([a], [b]) => a.localeCompare(b))
  const unknown = entries.filter(([, known]) => known === null).map(([name]) => name)
  const present = entries.filter(([, known]) => known).map(([name]) => name)
  return [present.join(', '), unknown.length > 0 && `unknown for ${unknown.join(', ')}`].filter(Boolean).join('; ')
}

/** All of it is YAML: the findings are comments, so the output can be added to a config as it is. */
export function formatReport(report: Report): string {
  const { misread, retained, retainedForWildcards } = report
  const lines = [
    `MQTT versions: ${listed(report.versions)}`,
    `QoS levels: ${listed(report.qos)}`,
    `Shared subscriptions: ${word(report.shared)}`,
    `Retained messages: ${word(retained)}${retained && !retainedForWildcards ? ', but not for a filter with a wildcard' : ''}`,
    `Misread characters:${misread === null ? ' unknown' : misread.length === 0 ? ' none' : ''}`,
    ...(misread ?? []).map(({ character, effect }) => `  ${JSON.stringify(character)}  ${effect}`),
    ...report.notes,
    ...(report.complete ? [] : ['Not everything could be found out, so this section may be incomplete.']),
  ]
  return lines.map((line) => `# ${printable(line)}\n`).join('') + stringify({ broker: report.broker })
}
