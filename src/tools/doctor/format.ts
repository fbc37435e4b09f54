import { styleText } from 'node:util'
import { word } from '../../observe/events/describe.ts'
import type { Finding } from '../../observe/findings/types.ts'
import { printable } from '../../runtime/text/printable.ts'
import { counted } from '../../runtime/text/quantities.ts'

const two = (number: number): string => String(number).padStart(2, '0')

/** In the local time zone, as `show` prints it. */
function timeOf(time: number): string {
  const date = new Date(time)
  const day = [date.getFullYear(), date.getMonth() + 1, date.getDate()].map(two).join('-')
  return `${day} ${[date.getHours(), date.getMinutes(), date.getSeconds()].map(two).join(':')}`
}

function formatFinding(finding: Finding, colours: boolean): string {
  const { code, clientId, tenant, summary, evidence, advice, firstSeen, lastSeen } = finding
  const title = printable(`${code}  ${word(tenant === undefined ? clientId : `${tenant}:${clientId}`)}`)
  const [first, last] = [timeOf(firstSeen), timeOf(lastSeen)]
  const lines = [
    `${summary}.`,
    ...evidence.map((fact) => `- ${fact}`),
    `Seen: ${first === last ? last : `${first} to ${last}`}`,
    `Advice: ${advice}`,
  ]
  return `${colours ? styleText('bold', title) : title}\n${lines.map((line) => `  ${printable(line)}\n`).join('')}\n`
}

/** For a terminal. */
export const formatFindings = (findings: Finding[], colours: boolean): string =>
  findings.length === 0
    ? 'no findings\n'
    : `${findings.map((finding) => formatFinding(finding, colours)).join('')}${counted(findings.length, 'finding')}\n`
