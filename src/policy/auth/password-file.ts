import { createHmac, randomBytes } from 'node:crypto'
import { ConfigError, type Problem } from '../../config/problem.ts'
import { type Credentials, type Method, type Outcome, unavailable, wrongCredentials } from './method.ts'
import { hashProblem, matchesHash } from './password-hash.ts'
import { WorkQueue } from './work-queue.ts'

const MOST_PROBLEMS = 10

/** The thread pool is the whole process's, and also resolves names and reads files, which must not wait behind a flood. */
const hashing = new WorkQueue(16, 10_000)
const decoyKey = randomBytes(32)

/** Undefined for a comment or a blank line. Space around either field is dropped, as in Mosquitto. */
export function splitLine(line: string): { username: string; hash: string | undefined } | undefined {
  const text = line.trim()
  if (text === '' || text.startsWith('#')) return undefined
  const colon = text.indexOf(':')
  if (colon === -1) return { username: text, hash: undefined }
  return { username: text.slice(0, colon).trim(), hash: text.slice(colon + 1).trim() }
}

/** Each user's hash. An error quotes nothing from the file, since a wrong line may well hold a password. */
export function parsePasswordFile(text: string, file: string): Map<string, string> {
  const hashes = new Map<string, string>()
  const lineOf = new Map<string, number>()
  const problems: Problem[] = []
  for (const [index, content] of text.split('\n').entries()) {
    const entry = splitLine(content)
    if (!entry) continue
    const { username, hash } = entry
    const message = entryProblem(username, hash, lineOf.get(username))
    if (message) problems.push({ place: { file, line: index + 1 }, message })
    if (problems.length === MOST_PROBLEMS) break
    lineOf.set(username, index + 1)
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

export class PasswordFile implements Method {
  readonly #hashes: Map<string, string>
  readonly #decoys: string[]

  constructor(hashes: Map<string, string>) {
    this.#hashes = hashes
    this.#decoys = [...hashes.values()]
  }

  basis({ username }: Credentials): string | undefined {
    return username === undefined ? undefined : this.#hashes.get(username)
  }

  /** An unknown user is refused after the same work as a known one. */
  async verify(credentials: Credentials): Promise<Outcome> {
    const { username = '', password = '' } = credentials
    const decoy = this.#decoyFor(username)
    const own = this.basis(credentials)
    const matching = hashing.run(() => matchesHash(Buffer.from(password, 'latin1'), own ?? decoy))
    if (!matching) return unavailable('passwordFile', 'too many passwords are waiting to be checked')
    if ((await matching) && own && password) return { username }
    return wrongCredentials('passwordFile', own ? 'wrong password' : 'unknown user')
  }

  /** Always the same real entry for one name, so that unknown names blend in where the entries differ in cost. */
  #decoyFor(username: string): string {
    const pick = createHmac('sha256', decoyKey).update(username).digest().readUInt32BE()
    return this.#decoys[pick % this.#decoys.length] ?? ''
  }
}
