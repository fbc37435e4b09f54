import { ConfigError, type Problem } from '../../config/problem.ts'
import { Turn } from '../../runtime/turns.ts'
import { hashProblem } from './password-hash.ts'

const MOST_PROBLEMS = 10

/** Undefined for a comment or a blank line. Space around either field is dropped, as in Mosquitto. */
export function splitLine(line: string): { username: string; hash: string | undefined } | undefined {
  const text = line.trim()
  if (text === '' || text.startsWith('#')) return undefined
  const colon = text.indexOf(':')
  if (colon === -1) return { username: text, hash: undefined }
  return { username: text.slice(0, colon).trim(), hash: text.slice(colon + 1).trim() }
}

/** Each user's hash. An error quotes nothing from the file, since a wrong line may well hold a password. */
export async function parsePasswordFile(text: string, file: string): Promise<Map<string, string>> {
  const hashes = new Map<string, string>()
  const lineOf = new Map<string, number>()
  const problems: Problem[] = []
  const turn = new Turn()
  let line = 0
  for (const [content] of text.matchAll(/[^\n]*\n?/g)) {
    line++
    if (turn.over) await turn.next()
    const entry = splitLine(content)
    if (!entry) continue
    const { username, hash } = entry
    const message = entryProblem(username, hash, lineOf.get(username))
    if (message) problems.push({ place: { file, line }, message })
    if (problems.length === MOST_PROBLEMS) break
    lineOf.set(username, line)
    hashes.set(username, hash ?? '')
  }
  if (problems.length > 0) throw new ConfigError(...problems)
  return hashes
}

function entryProblem(username: string, hash: string | undefined, earlierLine: number | undefined) {
  if (username === '' || hash === undefined) return 'expected USER:HASH, or a comment that starts with #'
  if (earlierLine !== undefined) return `this user is already on line ${earlierLine}; remove one of the two`
  const problem = hashProblem(hash)
  return problem && `the password ${problem}; set it with mproxy passwd`
}
