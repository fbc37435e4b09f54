import { basename } from 'node:path'
import { ConfigError, type Problem } from '../../config/problem.ts'
import { runAtOnce, type Steps } from '../../runtime/steps.ts'
import { nearest } from '../../runtime/text/nearest.ts'
import { printable } from '../../runtime/text/printable.ts'
import { matches } from '../../topics/match.ts'
import { type Condition, condition } from '../matcher.ts'
import { type Template, type Variable, variable } from '../template.ts'
import { spend } from '../work-limit.ts'
import { decision } from './decision.ts'
import { DROPS, hasAll, PUBLISH, RECEIVE, REFUSES, SHARED_SUBSCRIBE } from './kinds.ts'
import { hasWildcard, type Match, type Rule, ruleTopic, templateProblem } from './rule.ts'
import { UserLines } from './user-lines.ts'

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
/** A user with more lines than this has them indexed. */
const FEW_LINES = 64
const DETAILS = {
  topic: new Map([...ACCESS].map(([access, bits]) => [bits, `a "topic ${access}" line matches`])),
  pattern: new Map([...ACCESS].map(([access, bits]) => [bits, `a "pattern ${access}" line matches`])),
}
/** More than the lines of the largest file. */
const RANKS_PER_GROUP = 2 ** 27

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
  holds({ id, username = '' }) {
    spend((id.length + username.length) >> 2)
    return !hasWildcard(id) && !hasWildcard(username)
  },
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

type Keyword = 'topic' | 'pattern'

interface Line {
  filter: string
  bits: number
  line: number
}

/** A string says what is wrong with it. */
function parseLine(keyword: Keyword, rest: string, line: number): Line | string {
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
  return { filter: text, bits, line }
}

/** A Mosquitto ACL file. Its lines rank in the order that Mosquitto asks them: a user's denies and grants, then the patterns'. */
export class MosquittoFile {
  /** The lines that belong in an index: patterns, those for anonymous clients, and those of users who have many. */
  readonly indexed: Rule[] = []
  readonly #users = new UserLines()
  readonly #file: string
  readonly #name: string
  readonly #firstRank: number

  private constructor(file: string, firstRank: number) {
    this.#file = file
    this.#name = basename(file)
    this.#firstRank = firstRank
  }

  /** Throws a ConfigError. */
  static *parse(text: string, file: string, firstRank: number): Steps<MosquittoFile> {
    const parsed = new MosquittoFile(file, firstRank)
    const problems: Problem[] = []
    let username: string | undefined
    let inUsersParagraph = false
    for (let from = 0, line = 1; from < text.length && problems.length < MAX_PROBLEMS; line++) {
      const end = text.indexOf('\n', from)
      const [keyword, rest] = firstWord(trim(text.slice(from, end === -1 ? undefined : end)))
      from = end === -1 ? text.length : end + 1
      if (line % 32 === 0) yield
      if (keyword === '' || keyword.startsWith('#')) {
        inUsersParagraph = false
        continue
      }
      let message: string | undefined
      if (!KEYWORDS.includes(keyword)) {
        message = unknownWord('keyword', keyword, KEYWORDS, 'a line starts with user, topic, pattern or #')
      } else if (rest === '') {
        message = `"${keyword}" lacks its ${keyword === 'user' ? 'username' : 'filter'}`
      } else if (keyword === 'topic' || keyword === 'pattern') {
        const found = parseLine(keyword, rest, line)
        if (typeof found === 'string') message = found
        else parsed.#add(keyword, found, username, inUsersParagraph)
      } else {
        username = rest
        inUsersParagraph = true
      }
      if (message) problems.push({ place: { file, line }, message })
    }
    if (problems.length > 0) throw new ConfigError(...problems)
    for (const name of parsed.#users.usernames) {
      if (parsed.#users.rowsOf(name).length > FEW_LINES) {
        for (const rule of parsed.#rulesOf(name)) {
          parsed.indexed.push(rule)
          yield
        }
        parsed.#users.remove(name)
      }
      yield
    }
    return parsed
  }

  /** The lines that are not in `indexed`, as rules. They are made anew, for `check` and `explain`. */
  *others(): Iterable<Rule> {
    for (const username of this.#users.usernames) yield* this.#rulesOf(username)
  }

  /** What those lines read of a client. */
  get variables(): Variable[] {
    return this.#users.isEmpty ? [] : [USERNAME]
  }

  /** The first of those lines that is for this user, has the `wanted` bits, and contains or overlaps the topic. */
  find(username: string | undefined, wanted: number, topic: string, overlap: boolean): Match | undefined {
    const row = username === undefined ? undefined : this.#users.find(username, wanted, topic, overlap)
    return row === undefined ? undefined : this.#match('topic', this.#users.at(row))
  }

  #add(keyword: Keyword, found: Line, username: string | undefined, inUsersParagraph: boolean): void {
    if (keyword === 'topic' && username !== undefined) {
      this.#users.add(username, found.filter, found.bits, found.line)
      return
    }
    const rule = this.#rule(keyword, found, [ANONYMOUS])
    // Patterns with %c or %u often end a file, set apart from the last user, and are meant for everyone.
    const misleads = username !== undefined && (inUsersParagraph || !/%[cu]/.test(found.filter))
    this.indexed.push(misleads ? { ...rule, underUser: username } : rule)
  }

  *#rulesOf(username: string): Iterable<Rule> {
    const user = [condition(USERNAME, [username], [[[username]]], false)]
    for (const row of this.#users.rowsOf(username).reverse()) yield this.#rule('topic', this.#users.at(row), user)
  }

  #match(keyword: Keyword, { bits, line }: Line): Match {
    const allows = !hasAll(bits, REFUSES)
    const group = (keyword === 'pattern' ? 2 : 0) + (allows ? 1 : 0)
    const detail = DETAILS[keyword].get(bits) as string
    return {
      rank: this.#firstRank + group * RANKS_PER_GROUP + line,
      decision: decision(allows, 'file', detail, `${this.#name}:${line}`, { file: this.#file, line }),
    }
  }

  #rule(keyword: Keyword, found: Line, user: Condition[]): Rule {
    const template = keyword === 'pattern' ? patternTemplate(found.filter) : [found.filter]
    const ofPattern = template.includes(USERNAME) ? [NO_WILDCARDS, NAMED] : [NO_WILDCARDS]
    const { rank, decision } = this.#match(keyword, found)
    const topics = [ruleTopic(found.filter, template)]
    return { rank, bits: found.bits, topics, conditions: keyword === 'pattern' ? ofPattern : user, decision }
  }
}

/** Every line of a file as a rule, by rank. */
export function mosquittoRules(text: string, file: string): Rule[] {
  const parsed = runAtOnce(MosquittoFile.parse(text, file, 0))
  return [...parsed.indexed, ...parsed.others()].sort((a, b) => a.rank - b.rank)
}

/** Whether Mosquitto refuses a publish here whatever its file says. It goes by how the topic starts, not by its level. */
export function isReserved(topic: string): boolean {
  if (topic.startsWith('$SYS')) return !matches('$SYS/broker/connection/+/state', topic)
  return topic.startsWith('$share')
}
