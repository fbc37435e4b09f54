import { basename } from 'node:path'
import { nearest } from '../../config/nearest.ts'
import { ConfigError, type Place, type Problem } from '../../config/problem.ts'
import { printable } from '../../text/printable.ts'
import { matches } from '../../topics/match.ts'
import { type Condition, condition } from '../matcher.ts'
import { type Template, variable } from '../template.ts'
import { decision } from './decision.ts'
import { DROPS, PUBLISH, RECEIVE, REFUSES, SHARED_SUBSCRIBE } from './kinds.ts'
import { deniesFirst, hasWildcard, ruleTopic, templateProblem, type UnrankedRule } from './rule.ts'

// No line bears on a plain subscription: the file grants them all, and judges each delivery.
const READ = RECEIVE | SHARED_SUBSCRIBE
const ACCESS = new Map([
  ['read', READ],
  ['write', PUBLISH],
  ['readwrite', READ | PUBLISH],
  ['deny', READ | PUBLISH | REFUSES | DROPS],
])
const KEYWORDS = ['user', 'topic', 'pattern']
const MAX_PROBLEMS = 20

const USERNAME = variable('username')
const CLIENT_ID = variable('clientId')

export const ANONYMOUS: Condition = {
  field: USERNAME,
  written: ['unset'],
  patterns: [],
  holds: ({ username }) => username === undefined,
}
const NAMED: Condition = { ...ANONYMOUS, written: ['set'], holds: ({ username }) => username !== undefined }
const NO_WILDCARDS: Condition = {
  field: { name: 'id and username', read: ({ id, username = '' }) => `${id} ${username}` },
  written: ['free of + and #'],
  patterns: [],
  holds: ({ id, username = '' }) => !hasWildcard(id) && !hasWildcard(username),
}

const quote = (text: string): string => `"${printable(text.length > 80 ? `${text.slice(0, 80)}…` : text)}"`

function firstWord(text: string): [word: string, rest: string] {
  const end = text.search(/[ \t]/)
  return end === -1 ? [text, ''] : [text.slice(0, end), trim(text.slice(end))]
}

// Not String's trim: to Mosquitto a no-break space is part of a name.
function trim(text: string): string {
  let end = text.length
  while (end > 0 && ' \t\r\f\v'.includes(text.charAt(end - 1))) end--
  return text.slice(0, end).replace(/^[ \t]+/, '')
}

function unknownWord(what: string, word: string, known: string[], otherwise: string): string {
  const guess = known.find((each) => each === word.toLowerCase()) ?? nearest(word, known)
  return `unknown ${what} ${quote(word)}; ${guess ? `did you mean "${guess}"?` : otherwise}`
}

const patternTemplate = (text: string): Template =>
  text
    .split(/(%[cu])/)
    .filter((part) => part !== '')
    .map((part) => (part === '%c' ? CLIENT_ID : part === '%u' ? USERNAME : part))

/** A `topic` line of `user`, or a `pattern` line. A string says what is wrong with it. */
function parseLine(keyword: string, rest: string, user: Condition[], place: Place): UnrankedRule | string {
  const [word, after] = firstWord(rest)
  const [access, text] = after === '' ? ['readwrite', word] : [word, after]
  const bits = ACCESS.get(access)
  if (bits === undefined) {
    return unknownWord(
      'access',
      access,
      [...ACCESS.keys()],
      'a filter with spaces needs read, write, readwrite or deny',
    )
  }
  const template = keyword === 'pattern' ? patternTemplate(text) : [text]
  const problem = templateProblem(template)
  if (problem) return `the filter ${quote(text)} ${problem}${/\s#/.test(text) ? '; a comment needs its own line' : ''}`
  const allows = access !== 'deny'
  const ofPattern = template.includes(USERNAME) ? [NO_WILDCARDS, NAMED] : [NO_WILDCARDS]
  const name = `${basename(place.file)}:${place.line}`
  return {
    bits,
    topics: [ruleTopic(text, template)],
    conditions: keyword === 'pattern' ? ofPattern : user,
    decision: decision(allows, 'file', `a "${keyword} ${access}" line matches`, name, place),
  }
}

/** The lines of a Mosquitto ACL file, in the order that it asks them: a user's denies and grants, then the patterns'. */
export function mosquittoRules(text: string, file: string): UnrankedRule[] {
  const found = { topic: [] as UnrankedRule[], pattern: [] as UnrankedRule[] }
  const problems: Problem[] = []
  let user = [ANONYMOUS]
  for (const [index, line] of text.split('\n').entries()) {
    const place = { file, line: index + 1 }
    const complain = (message: string) => problems.push({ place, message })
    const [keyword, rest] = firstWord(trim(line))
    if (keyword === '' || keyword.startsWith('#')) continue
    if (!KEYWORDS.includes(keyword)) {
      complain(unknownWord('keyword', keyword, KEYWORDS, 'a line starts with user, topic, pattern or #'))
    } else if (rest === '') {
      complain(`"${keyword}" lacks its ${keyword === 'user' ? 'username' : 'filter'}`)
    } else if (keyword === 'topic' || keyword === 'pattern') {
      const rule = parseLine(keyword, rest, user, place)
      if (typeof rule === 'string') complain(rule)
      else found[keyword].push(rule)
    } else {
      user = [condition(USERNAME, [rest], [[[rest]]], false)]
    }
    if (problems.length === MAX_PROBLEMS) break
  }
  if (problems.length > 0) throw new ConfigError(...problems)
  return [found.topic, found.pattern].flatMap(deniesFirst)
}

/** Whether Mosquitto refuses a publish here whatever its file says. It goes by how the topic starts, not by its level. */
export function isReserved(topic: string): boolean {
  if (topic.startsWith('$SYS')) return !matches('$SYS/broker/connection/+/state', topic)
  return topic.startsWith('$share')
}
